package store_test

import (
	"archive/tar"
	"bytes"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/opencontainers/go-digest"

	"github.com/sheaf/sheaf/internal/image"
	"github.com/sheaf/sheaf/internal/image/trust"
	"github.com/sheaf/sheaf/internal/store"
	tk "github.com/sheaf/sheaf/internal/testkit"
)

// merged stores an image, checks that its layers replay, and lists its tree,
// which must be the same from the pool as from the unpacked layers.
func merged(t *testing.T, layers ...[]byte) (list, warnings string) {
	t.Helper()
	st, source := newStore(t), imageOf(t, layers...)
	defer source.Close()
	ctx, said := messages(t)
	_, err := st.Add(ctx, trust.BuiltHere(source), store.AddOptions{Names: []string{"os"}})
	tk.Check(t, err)
	_, err = st.Prune(t.Context(), store.PruneOptions{})
	tk.Check(t, err)
	pooled, err := st.Tree(t.Context(), wantReplay(t, st, "os", layers...))
	tk.Check(t, err)
	unpacked, err := source.Tree(t.Context(), st.Scratch())
	tk.Check(t, err)
	if list = listing(t, pooled); list != listing(t, unpacked) {
		t.Fatalf("from the pool:\n%s\nunpacked:\n%s", list, listing(t, unpacked))
	}
	wantClean(t, st)
	return list, said.String()
}

func layer(entries ...tk.Entry) []byte { return tk.Tar(entries...) }

func wh(name string) tk.Entry { return tk.File(name, "") }

func TestMergedTrees(t *testing.T) {
	one := layer(tk.File("a", "x"))
	dated := tk.Dir("d").Perm(0o700).Owner(5, 6)
	dated.ModTime = time.Unix(99, 0)
	global := tk.Entry{Header: tar.Header{Typeflag: tar.TypeXGlobalHeader, PAXRecords: map[string]string{"comment": "git"}}}
	object := "sysroot/ostree/repo/objects/8a/5d.file"
	for name, c := range map[string]struct {
		layers  [][]byte
		want    []string
		warning string
	}{
		"leading dot and slash": {
			layers: [][]byte{layer(tk.Dir("./"), tk.File("./a", "1"), tk.File("/b", "2"), tk.File("c/..//d", "3"), tk.Hardlink("/e", "./a"))},
			want:   []string{`"a" 100644 "1"`, `"b" 100644 "2"`, `"d" 100644 "3"`, `"e" = "a"`},
		},
		"global PAX header":     {layers: [][]byte{layer(global, tk.File("a", "x"))}, want: []string{`"a" 100644 "x"`}},
		"no end blocks":         {layers: [][]byte{one[:1024]}, want: []string{`"a" 100644 "x"`}},
		"no padding either":     {layers: [][]byte{one[:513]}, want: []string{`"a" 100644 "x"`}},
		"one end block":         {layers: [][]byte{one[:1536]}, want: []string{`"a" 100644 "x"`}},
		"half an end block":     {layers: [][]byte{one[:1700]}, want: []string{`"a" 100644 "x"`}},
		"much padding":          {layers: [][]byte{slices.Concat(one, make([]byte, 3<<20), []byte("tail"))}, want: []string{`"a" 100644 "x"`}},
		"empty and zero layers": {layers: [][]byte{{}, one, layer(), {}}, want: []string{`"a" 100644 "x"`}},
		"no layers":             {},
		"odd names": {
			layers: [][]byte{layer(tk.File("caf\xe9", ""), tk.File("a b\nc", ""))},
			want:   []string{`"a b\nc" 100644 ""`, `"caf\xe9" 100644 ""`},
		},
		"metadata": {
			layers: [][]byte{layer(
				tk.File("big", "").Owner(1<<31+7, 1<<22), tk.File("cap", "").Xattr("security.capability", "\x01\x00\xff\n=").Xattr("user.empty", ""),
				tk.Special("dev", tar.TypeChar, 10, 300), tk.Special("disk", tar.TypeBlock, 8, 1), tk.Special("fifo", tar.TypeFifo, 0, 0),
				tk.File("none", "secret").Perm(0), tk.File("suid", "").Perm(0o6755),
			)},
			want: []string{
				`"big" 100644 2147483655:4194304 ""`, `"cap" 100644 [{"security.capability" "\x01\x00\xff\n="} {"user.empty" ""}] ""`,
				`"dev" 20600 10,300`, `"disk" 60600 8,1`, `"fifo" 10600`, `"none" 100000 "secret"`, `"suid" 106755 ""`,
			},
		},
		"a path twice": {layers: [][]byte{layer(tk.File("a", "1"), tk.Symlink("a", "b"), tk.File("a", "2"))}, want: []string{`"a" 100644 "2"`}},
		"a layer twice": {
			layers: [][]byte{one, layer(tk.Hardlink("b", "a"), tk.File("a", "y")), one},
			want:   []string{`"a" 100644 "x"`, `"b" 100644 "x"`},
		},
		"hardlinks": {
			layers: [][]byte{layer(tk.File("a", "x"), tk.Symlink("s", "a")), layer(tk.Hardlink("b", "a"), tk.Hardlink("c", "b"), tk.Hardlink("t", "s"))},
			want:   []string{`"a" 100644 "x"`, `"b" = "a"`, `"c" = "a"`, `"s" 120777 -> a`, `"t" = "s"`},
		},
		"one name replaced or deleted": {
			layers: [][]byte{layer(tk.File("a", "old"), tk.Hardlink("b", "a"), tk.Hardlink("c", "a"), tk.Hardlink("d", "a")), layer(tk.File("a", "new"), wh(".wh.b"))},
			want:   []string{`"a" 100644 "new"`, `"c" 100644 "old"`, `"d" = "c"`},
		},
		"a file moved by link and whiteout": {
			layers: [][]byte{layer(tk.File("d/a", "x")), layer(tk.Hardlink("b", "d/a"), wh(".wh.d"))},
			want:   []string{`"b" 100644 "x"`},
		},
		"ostree style": {
			layers: [][]byte{layer(tk.File(object, "x"), tk.Hardlink("bash", object))},
			want: []string{`"bash" 100644 "x"`, `"sysroot" 40755`, `"sysroot/ostree" 40755`, `"sysroot/ostree/repo" 40755`,
				`"sysroot/ostree/repo/objects" 40755`, `"sysroot/ostree/repo/objects/8a" 40755`, `"` + object + `" = "bash"`},
		},
		"missing parents": {
			layers: [][]byte{layer(dated), layer(tk.File("d/e/f", ""))},
			want:   []string{`"d" 40700 5:6 @99`, `"d/e" 40755`, `"d/e/f" 100644 ""`},
		},
		"below a symlink": {
			layers:  [][]byte{layer(tk.Dir("usr"), tk.Symlink("lib", "usr"), tk.Symlink("out", "/etc")), layer(tk.File("lib/x", ""), wh("out/.wh.passwd"))},
			want:    []string{`"lib" 40755`, `"lib/x" 100644 ""`, `"out" 40755`, `"usr" 40755`},
			warning: `below "lib", which was a symlink to "usr"`,
		},
		"whiteouts before and after": {
			layers: [][]byte{
				layer(tk.File("a", "1"), tk.File("b", "1"), tk.File("c", "1"), tk.File("o/old", ""), tk.File("p/old", ""), tk.File("p/sub/old", "")),
				layer(wh(".wh.a"), tk.File("a", "2"), tk.File("b", "2"), wh(".wh.b"), wh(".wh.c"), wh(".wh.never"),
					wh("o/.wh..wh..opq"), tk.File("o/new", ""), tk.File("p/sub/new", ""), wh("p/.wh..wh..opq")),
			},
			want: []string{`"a" 100644 "2"`, `"b" 100644 "2"`, `"o" 40755`, `"o/new" 100644 ""`, `"p" 40755`, `"p/sub" 40755`, `"p/sub/new" 100644 ""`},
		},
		"types replace each other": {
			layers: [][]byte{
				layer(tk.File("d/old", ""), tk.File("f", ""), tk.File("g/old", ""), tk.File("h/old", "")),
				layer(tk.File("d", "file"), tk.Dir("f"), wh(".wh.g"), wh(".wh.h"), tk.Dir("h")), layer(tk.Dir("d"), tk.Dir("g")),
			},
			want: []string{`"d" 40755`, `"f" 40755`, `"g" 40755`, `"h" 40755`},
		},
		"overlay's own marks": {
			layers: [][]byte{layer(tk.Special("gone", tar.TypeChar, 0, 0), tk.Dir("d").Xattr("trusted.overlay.opaque", "y"))},
			want:   []string{`"d" 40755 [{"trusted.overlay.opaque" "y"}]`, `"gone" 20600`},
		},
	} {
		t.Run(name, func(t *testing.T) {
			got, warnings := merged(t, c.layers...)
			if strings.TrimSpace(got) != strings.Join(c.want, "\n") {
				t.Errorf("got\n%swant\n%s", got, strings.Join(c.want, "\n"))
			}
			if !strings.Contains(warnings, c.warning) || (c.warning == "") != (warnings == "") {
				t.Errorf("warned %q, want %q", warnings, c.warning)
			}
		})
	}
}

func TestLongEveryFormatOfGNUTarGivesTheSameTree(t *testing.T) {
	skipIfShort(t)
	tk.Need(t, "tar")
	dir := t.TempDir()
	holes := make([]byte, 3<<20)
	copy(holes[1<<20:], "island")
	f, err := os.Create(dir + "/holes")
	tk.Check(t, err)
	_, err = f.WriteAt([]byte("island"), 1<<20)
	tk.Check(t, errors.Join(err, f.Truncate(int64(len(holes))), f.Close(), os.WriteFile(dir+"/plain", tk.Noise(1, 700), 0o644)))
	long := strings.Repeat("n", 200)
	tk.Check(t, os.WriteFile(filepath.Join(dir, long), nil, 0o644))
	short := fmt.Sprintf("\"holes\" 100644 %s\n\"plain\" 100644 %s\n", image.Short(digest.FromBytes(holes)), image.Short(digest.FromBytes(tk.Noise(1, 700))))

	for _, flags := range []string{
		"-H v7", "-H ustar", "-H oldgnu", "-H gnu", "-H pax", "-H gnu -V label",
		"-H gnu -S", "-H pax -S --sparse-version=0.0", "-H pax -S --sparse-version=0.1", "-H pax -S --sparse-version=1.0",
	} {
		t.Run(flags, func(t *testing.T) {
			args, want := append(strings.Fields(flags), "-c", "-C", dir, "--mtime=@0", "--mode=644", "--owner=:0", "--group=:0", "holes", "plain"), short
			if !strings.Contains(flags, "v7") && !strings.Contains(flags, "ustar") {
				args, want = append(args, long), strings.Replace(short, "\n", fmt.Sprintf("\n%q 100644 \"\"\n", long), 1)
			}
			archive := []byte(tk.Run(t, "tar", args...))
			if strings.Contains(flags, "-S") && len(archive) > len(holes) {
				t.Skip("this filesystem shows tar no holes")
			}
			if got, _ := merged(t, archive); got != want {
				t.Errorf("got\n%swant\n%s", got, want)
			}
		})
	}
	base256 := tk.Run(t, "tar", "-H", "gnu", "-c", "-C", dir, "--mtime=@0", "--mode=644", "--owner=:4000000000", "--group=:3000000", long)
	if got, _ := merged(t, []byte(base256)); !strings.Contains(got, " 4000000000:3000000 ") {
		t.Errorf("base-256 numbers gave %s", got)
	}
}

func TestManyLayersAreFetchedOnceEach(t *testing.T) {
	skipIfShort(t)
	var layers [][]byte
	for i := range 300 {
		layers = append(layers, layer(tk.File("last", fmt.Sprint(i%150)), tk.File(fmt.Sprint(i%150), "")))
	}
	st, img := newStore(t), imageOf(t, layers...)
	add(t, st, img, "os")
	files, err := st.Tree(t.Context(), wantReplay(t, st, "os", layers...))
	tk.Check(t, err)
	if last, _ := files.ReadFile("last", 10); opens(img) != 150 || len(files.Root.Children) != 151 || string(last) != "149" {
		t.Fatalf("%d fetches, %d files, the last from layer %s", opens(img), len(files.Root.Children), last)
	}
}

func TestLongIdenticalFilesBeyondTheLinkLimit(t *testing.T) {
	skipIfShort(t)
	entries := make([]tk.Entry, 66_000) // ext4 allows 65,000 links
	for i := range entries {
		entries[i] = tk.File(fmt.Sprint(i), bytes.Repeat([]byte("x"), min(i%100, 1)*100))
	}
	st, data := openStore(t, t.TempDir()), layer(entries...)
	added := add(t, st, load(t, tk.Image{Layers: [][]byte{data}, Compress: slices.Clone[[]byte]}.Build()), "os")
	wantReplay(t, st, "os", data)
	// The file, and a stream each for layer, config and manifest, and those two.
	if added.Pool.Objects != 6 {
		t.Fatalf("%d objects", added.Pool.Objects)
	}
}

func TestBadLayersAreRefused(t *testing.T) {
	st := newStore(t)
	add(t, st, imageOf(t, noiseLayer(1)), "good")
	big := layer(tk.File("ok", tk.Noise(2, 100)), tk.File("big", tk.Noise(3, 3<<20)))
	badChecksum := slices.Clone(big)
	badChecksum[1024+10] ^= 1
	for name, c := range map[string]struct {
		layer []byte
		want  []string
	}{
		"hardlink to nothing":     {layer(tk.File("new", tk.Noise(4, 999)), tk.Hardlink("a", "missing")), []string{`"a"`, `"missing", which does not exist`}},
		"hardlink to a directory": {layer(tk.Dir("d"), tk.Hardlink("a", "d")), []string{`"a"`, "directory"}},
		"hardlink to the deleted": {layer(wh(".wh.dir1"), tk.Hardlink("a", "dir1/object")), []string{`"a"`, "does not exist"}},
		"climbing name":           {layer(tk.File("a/../../etc/passwd", "")), []string{`"a/../../etc/passwd"`, "climbs out"}},
		"climbing absolute name":  {layer(tk.File("/../x", "")), []string{"climbs out"}},
		"climbing hardlink":       {layer(tk.Hardlink("a", "../x")), []string{`"../x"`, "climbs out"}},
		"climbing whiteout":       {layer(wh("d/.wh...")), []string{"names no file"}},
		"root as a file":          {layer(tk.File(".", "x")), []string{"root is not a directory"}},
		"truncated body":          {big[:2<<20], []string{`"big"`, "truncated"}},
		"truncated header":        {big[:1200], []string{`"ok"`, "truncated"}},
		"damaged header":          {badChecksum, []string{"bad tar header at byte 1024"}},
		"not a tar":               {tk.Noise(5, 2000), []string{"not a tar stream"}},
		"long path":               {layer(tk.File(strings.Repeat("abcdefg/", 512)+"x", "")), []string{"limit of 4095 bytes"}},
		"long name":               {layer(tk.File(strings.Repeat("n", 256), "")), []string{"limit of 255 bytes"}},
		"deep path":               {layer(tk.File(strings.Repeat("d/", 1024)+"x", "")), []string{"limit of 1024 levels"}},
		"large xattr":             {layer(tk.File("a", "").Xattr("user.x", strings.Repeat("v", 65536))), []string{`"user.x"`, "65535"}},
		"owner over 32 bits":      {layer(tk.File("a", "").Owner(1<<32, 0)), []string{"32 bits"}},
	} {
		t.Run(name, func(t *testing.T) {
			wantRefused(t, st, imageOf(t, noiseLayer(1), c.layer), append(c.want, "layer "+image.Short(digest.FromBytes(c.layer)))...)
		})
	}
}
