package store_test

import (
	"archive/tar"
	"bytes"
	"fmt"
	"io"
	"io/fs"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"pgregory.net/rapid"

	"github.com/sheaf/sheaf/internal/format/tarscan"
	"github.com/sheaf/sheaf/internal/image/trust"
	"github.com/sheaf/sheaf/internal/store"
	tk "github.com/sheaf/sheaf/internal/testkit"
	"github.com/sheaf/sheaf/internal/tree"
)

var anyTar = rapid.Custom(func(t *rapid.T) []byte {
	name := rapid.Map(rapid.SliceOfN(rapid.SampledFrom([]string{"a", "b", "é", "\xff", " ", strings.Repeat("n", 120)}), 1, 3),
		func(parts []string) string { return strings.Join(parts, "/") })
	size := rapid.OneOf(rapid.IntRange(0, 130), rapid.SampledFrom([]int{511, 512, 513, 4096, 1<<20 - 1, 1 << 20, 1<<20 + 1}))
	entries := rapid.SliceOfN(rapid.Custom(func(t *rapid.T) tk.Entry {
		body := tk.Noise(rapid.Uint64Range(0, 2).Draw(t, "seed"), size.Draw(t, "size"))
		if rapid.Bool().Draw(t, "zeros") {
			clear(body)
		}
		n := name.Draw(t, "name")
		e := rapid.SampledFrom([]tk.Entry{tk.File(n, body), tk.File(n, body), tk.Dir(n), tk.Symlink(n, "../"+n), wh(".wh." + n)}).Draw(t, "entry")
		e.Format = rapid.SampledFrom([]tar.Format{tar.FormatPAX, tar.FormatGNU}).Draw(t, "format")
		return e.Owner(rapid.IntRange(0, 1<<31).Draw(t, "uid"), 0)
	}), 1, 6).Draw(t, "entries")
	data := tk.Tar(entries...)
	data = data[:len(data)-rapid.IntRange(0, 1024).Draw(t, "cut")]
	return append(data, make([]byte, rapid.IntRange(0, 2000).Draw(t, "padding"))...)
})

func TestAnyTarReplaysExactly(t *testing.T) {
	skipIfShort(t)
	st := newStore(t)
	rapid.Check(t, func(t *rapid.T) {
		data := anyTar.Draw(t, "tar")
		_, err := st.Add(t.Context(), trust.BuiltHere(load(t, tk.Image{Layers: [][]byte{data}, Compress: slices.Clone[[]byte]}.Build())), store.AddOptions{Names: []string{"os"}})
		tk.Check(t, err)
		wantReplay(t, st, "os", data)
	})
}

// FuzzLayer checks that whatever is accepted as a layer is split without loss,
// and merges into a tree that stays inside its root.
func FuzzLayer(f *testing.F) {
	f.Add(layer(tk.Dir("d"), tk.File("d/a", "text").Xattr("user.a", "b"), tk.Hardlink("b", "d/a"), tk.Symlink("s", "/d"), wh("d/.wh..wh..opq"), wh(".wh.x")))
	f.Fuzz(func(t *testing.T, data []byte) {
		var replay bytes.Buffer
		scanner := tarscan.NewScanner(bytes.NewReader(data), &replay)
		entries, err := tree.ReadLayer(scanner, func(h tarscan.Header) (tree.Body, error) {
			if h.Sparse {
				if h.Size > 1<<20 {
					t.Skip()
				}
				return tree.Inline{}, nil
			}
			_, err := io.Copy(&replay, scanner)
			return tree.Inline{}, err
		})
		if err != nil {
			return
		}
		if !bytes.Equal(replay.Bytes(), data) {
			t.Fatalf("%d bytes replay as %d others", len(data), replay.Len())
		}
		files, err := tree.Merge([]tree.Layer{{Entries: entries}, {Entries: entries}})
		if err != nil {
			return
		}
		for path := range files.Walk() {
			if path != "" && !filepath.IsLocal(path) {
				t.Fatalf("the tree has the path %q", path)
			}
			_, _, _ = files.Resolve(path)
		}
	})
}

// randomImage makes layers as a builder would, with each path's parents. It
// never puts an entry below a symlink, where umoci and podman differ.
func randomImage(seed uint64) (layers [][]byte) {
	random := rand.New(rand.NewPCG(seed, 0))
	for range 4 {
		var entries, files []tk.Entry
		var fill func(dir string, depth int)
		fill = func(dir string, depth int) {
			if dir != "" && random.IntN(5) == 0 {
				entries = append(entries, wh(dir+".wh..wh..opq"))
			}
			for _, name := range []string{"a", "b", "c", "d é"} {
				path := dir + name
				e := tk.File(path, tk.Noise(random.Uint64(), random.IntN(200))).Xattr("user.x", fmt.Sprint(random.IntN(9)))
				switch kind := random.IntN(9); {
				case kind < 3 && depth < 3:
					e = tk.Dir(path + "/")
				case kind == 3:
					entries = append(entries, wh(dir+".wh."+name))
					continue
				case kind == 4:
					e = tk.Symlink(path, "/"+name)
				case kind == 5 && len(files) > 0:
					entries = append(entries, tk.Hardlink(path, files[random.IntN(len(files))].Name))
					continue
				case kind == 6:
					continue
				}
				if e.Typeflag != tar.TypeSymlink {
					e.Mode = int64(random.IntN(0o10000))
				}
				e.ModTime, e.Uid, e.Gid = time.Unix(int64(random.IntN(1e9)), 0), random.IntN(3), random.IntN(3)
				if entries = append(entries, e); e.Typeflag == tar.TypeDir {
					fill(path+"/", depth+1)
				} else {
					files = append(files, e)
				}
			}
		}
		fill("", 0)
		layers = append(layers, layer(entries...))
	}
	return layers
}

// describeDir lists a real directory tree in enough detail to compare two.
func describeDir(t *testing.T, root string) string {
	var out strings.Builder
	first := map[uint64]string{}
	tk.Check(t, filepath.Walk(root, func(path string, info fs.FileInfo, err error) error {
		if err != nil || path == root {
			return err
		}
		st, name := info.Sys().(*syscall.Stat_t), path[len(root):]
		if first[st.Ino] == "" {
			first[st.Ino] = name
		}
		content, _ := os.Readlink(path)
		xattr := make([]byte, 1)
		if info.Mode().IsRegular() {
			data, _ := os.ReadFile(path)
			content = string(data)
			_, _ = syscall.Getxattr(path, "user.x", xattr)
		}
		fmt.Fprintf(&out, "%s %s %o %d:%d %d %q %x\n", name, first[st.Ino], st.Mode, st.Uid, st.Gid, st.Mtim.Sec, xattr, content)
		return nil
	}))
	return out.String()
}

func TestExportedTreeMatchesUmoci(t *testing.T) {
	skipIfShort(t)
	tk.NeedRoot(t)
	tk.Need(t, "umoci", "tar")
	dir := t.TempDir()
	st := openStore(t, dir+"/store")
	for seed := range uint64(15) {
		img := imageOf(t, randomImage(seed)...)
		add(t, st, img, "os")
		files, err := st.Tree(t.Context(), img)
		tk.Check(t, err)
		var archive bytes.Buffer
		tk.Check(t, files.WriteTar(t.Context(), &archive))
		ours, theirs := t.TempDir(), filepath.Join(t.TempDir(), "rootfs")
		tk.Check(t, os.WriteFile(dir+"/export.tar", archive.Bytes(), 0o644))
		tk.Run(t, "tar", "-x", "--xattrs", "--numeric-owner", "-p", "-f", dir+"/export.tar", "-C", ours)
		tk.Run(t, "umoci", "raw", "unpack", "--image", st.Dir()+":os", theirs)
		if got, want := describeDir(t, ours), describeDir(t, theirs); got != want {
			t.Fatalf("seed %d: sheaf has\n%s\numoci has\n%s", seed, got, want)
		}
	}
}
