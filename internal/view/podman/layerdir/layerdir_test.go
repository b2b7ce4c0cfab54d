package layerdir

import (
	"archive/tar"
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/vbatts/tar-split/tar/asm"
	"github.com/vbatts/tar-split/tar/storage"
	"golang.org/x/sys/unix"
	"pgregory.net/rapid"

	"github.com/sheaf/sheaf/internal/disk"
	"github.com/sheaf/sheaf/internal/format/tarscan"
	"github.com/sheaf/sheaf/internal/testkit"
	"github.com/sheaf/sheaf/internal/tree"
)

func readLayers(t testkit.Fataler, tars ...[]byte) []tree.Layer {
	layers := make([]tree.Layer, len(tars))
	for i, data := range tars {
		s := tarscan.NewScanner(bytes.NewReader(data), io.Discard)
		entries, err := tree.ReadLayer(s, func(tarscan.Header) (tree.Body, error) {
			body, err := io.ReadAll(s)
			return tree.Inline(body), err
		})
		testkit.Check(t, err)
		layers[i].Entries = entries
	}
	return layers
}

// write makes a plan's directory, and checks that tar-split gives the tar back from it.
func write(t testkit.Fataler, p *Plan, data []byte, dir string) (tarSplit []byte) {
	testkit.Check(t, os.Mkdir(dir, 0o700))
	testkit.Check(t, p.Tree.Extract(context.Background(), dir, disk.NewGuard(dir, 0)))
	testkit.Check(t, p.Verify(context.Background(), dir))
	var split, again bytes.Buffer
	size, err := p.WriteTarSplit(&split, bytes.NewReader(data))
	testkit.Check(t, err)
	unpacker := storage.NewJSONUnpacker(bytes.NewReader(split.Bytes()))
	testkit.Check(t, asm.WriteOutputTarStream(storage.NewPathFileGetter(dir), unpacker, &again))
	if !bytes.Equal(again.Bytes(), data) || size != int64(len(data)) {
		t.Fatalf("tar-split gives %d bytes, counted as %d, which differ from the layer's %d", again.Len(), size, len(data))
	}
	return split.Bytes()
}

func planOf(t testkit.Fataler, data []byte, dialect Dialect) *Plan {
	plans, err := Plans(readLayers(t, data), dialect)
	testkit.Check(t, err)
	return plans[0]
}

func drawEntry(t *rapid.T) testkit.Entry {
	name := rapid.StringMatching(`([ab]/){0,2}[abc]`)
	at := name.Draw(t, "path")
	dir, base := filepath.Split(at)
	owner := rapid.IntRange(0, 3).Draw(t, "owner")
	return rapid.SampledFrom([]testkit.Entry{
		testkit.File(at, strings.Repeat(at, owner)).Perm(0o4755).Owner(owner, 7),
		testkit.File(at, at).Xattr("user.k", "v"),
		testkit.Dir(at).Perm(0o2750).Owner(owner, owner).Xattr("user.d", at),
		testkit.Symlink(at, "/"+name.Draw(t, "target")),
		testkit.Hardlink(at, name.Draw(t, "link")),
		testkit.Special(at, tar.TypeChar, 1, 3),
		testkit.File(dir+".wh."+base, ""),
		testkit.File(dir+".wh..wh..opq", ""),
	}).Draw(t, "entry")
}

func TestOverlayShowsTheMergedTree(t *testing.T) {
	testkit.NeedRoot(t)
	base := t.TempDir()
	if err := unix.Mount("tmpfs", base, "tmpfs", 0, ""); err != nil {
		t.Skipf("cannot mount here: %v", err)
	}
	t.Cleanup(func() { testkit.Check(t, unix.Unmount(base, unix.MNT_DETACH)) })
	if err := unix.Setxattr(base, "user.probe", []byte("1"), 0); err != nil {
		t.Skipf("tmpfs has no user xattrs here: %v", err)
	}
	rapid.Check(t, func(t *rapid.T) {
		var tars [][]byte
		for range rapid.IntRange(1, 4).Draw(t, "layers") {
			// Keep only the entries with which the image stays valid.
			var entries []testkit.Entry
			for _, e := range rapid.SliceOfN(rapid.Custom(drawEntry), 0, 10).Draw(t, "entries") {
				if _, err := tree.Merge(readLayers(t, append(tars, testkit.Tar(append(entries, e)...))...)); err == nil {
					entries = append(entries, e)
				}
			}
			tars = append(tars, testkit.Tar(entries...))
		}
		dir, err := os.MkdirTemp(base, "")
		testkit.Check(t, err)
		plans, err := Plans(readLayers(t, tars...), Rootful)
		testkit.Check(t, err)
		lower := []string{dir + "/empty"}
		for i, p := range plans {
			lower = slices.Insert(lower, 0, fmt.Sprint(dir, "/", i))
			write(t, p, tars[i], lower[0])
		}
		for _, name := range []string{"empty", "mount", "flat"} {
			testkit.Check(t, os.Mkdir(dir+"/"+name, 0o755))
		}
		testkit.Check(t, unix.Mount("overlay", dir+"/mount", "overlay", unix.MS_RDONLY, "lowerdir="+strings.Join(lower, ":")))
		merged, err := tree.Merge(readLayers(t, tars...))
		testkit.Check(t, err)
		testkit.Check(t, merged.Extract(context.Background(), dir+"/flat", disk.NewGuard(dir, 0)))
		testkit.Describe(t, dir+"/mount").Want(t, "overlay", testkit.Describe(t, dir+"/flat"))
	})
}

var ordinary = testkit.Tar(
	testkit.Dir("./etc/"),
	testkit.File("./etc/motd", "hello").Owner(3_000_000, 5).Xattr("user.note", "\x00\xff"),
	testkit.File("./etc/empty", ""),
	testkit.File("./etc/caf\xe9", testkit.Noise(1, 70_000)).Perm(0o4711),
	testkit.Hardlink("./etc/again", "./etc/motd"),
	testkit.Symlink("./etc/"+strings.Repeat("n", 200), "../../outside"),
	testkit.Special("./etc/pipe", tar.TypeFifo, 0, 0),
	testkit.File("./.wh.gone", ""),
)

func TestTarSplitEqualsTheLibrarys(t *testing.T) {
	testkit.NeedRoot(t)
	var want bytes.Buffer
	r, done, err := asm.NewInputTarStreamWithDone(bytes.NewReader(ordinary), storage.NewJSONPacker(&want), nil)
	testkit.Check(t, err)
	_, err = io.Copy(io.Discard, r)
	testkit.Check(t, err)
	testkit.Check(t, <-done)
	if got := write(t, planOf(t, ordinary, Rootful), ordinary, t.TempDir()+"/d"); !bytes.Equal(got, want.Bytes()) {
		t.Errorf("got\n%s\nwant\n%s", got, &want)
	}
}

func TestUnusualLayersReplay(t *testing.T) {
	testkit.NeedRoot(t)
	testkit.Need(t, "tar")
	holes := filepath.Join(t.TempDir(), "holes")
	testkit.Check(t, os.WriteFile(holes, []byte("start"), 0o644))
	testkit.Check(t, os.Truncate(holes, 1<<20))
	sparse := func(format string) []byte {
		return []byte(testkit.Run(t, "tar", "-cSf", "-", "--format", format, "-C", filepath.Dir(holes), "holes"))
	}
	for name, data := range map[string][]byte{
		"no bytes":   nil,
		"no trailer": ordinary[:len(ordinary)-1024],
		"padded":     append(slices.Clone(ordinary), make([]byte, 3<<20)...),
		"GNU sparse": sparse("gnu"),
		"PAX sparse": sparse("pax"),
		"long path":  testkit.Tar(testkit.File(strings.Repeat(strings.Repeat("d", 255)+"/", 15)+strings.Repeat("f", 255), "x")),
		"twice":      testkit.Tar(testkit.File("a", testkit.Noise(1, 3<<20)), testkit.Hardlink("b", "a"), testkit.File("./a", "new")),
	} {
		t.Run(name, func(t *testing.T) { write(t, planOf(t, data, Rootful), data, t.TempDir()+"/d") })
	}
}

func TestNothingIsWrittenThroughALink(t *testing.T) {
	testkit.NeedRoot(t)
	outside := t.TempDir()
	before := testkit.Describe(t, outside)
	data := testkit.Tar(testkit.Symlink("a", outside).Owner(5, 5).Xattr("trusted.x", "y"), testkit.Hardlink("b", "a"), testkit.File("a/f", "x"))
	write(t, planOf(t, data, Rootful), data, t.TempDir()+"/d")
	testkit.Describe(t, outside).Want(t, "outside", before)
}

func TestOverlayXattrsOfAnImageStayData(t *testing.T) {
	data := testkit.Tar(
		testkit.Dir("d").Xattr("trusted.overlay.redirect", "/x").Xattr("user.overlay.opaque", "y").Xattr("security.selinux", "l").Xattr("com.apple.x", "1"),
		testkit.Special("null", tar.TypeChar, 1, 3))
	for dialect, want := range map[Dialect]string{
		Rootful:  "[{trusted.overlay.overlay.redirect /x} {user.overlay.opaque y}] [d null]",
		Rootless: "[{user.overlay.overlay.opaque y}] [d]",
	} {
		dir := planOf(t, data, dialect).Tree
		if got := fmt.Sprint(dir.Lookup("d").Xattrs, dir.Root.Names()); got != want {
			t.Errorf("dialect %d has %s, want %s", dialect, got, want)
		}
	}
}

func TestVerifyNamesEachKindOfDamage(t *testing.T) {
	testkit.NeedRoot(t)
	for want, damage := range map[string]func(file string) error{
		"no such file":      os.Remove,
		"content differs":   func(f string) error { return os.WriteFile(f, []byte("HELLO"), 0) },
		"size is 1":         func(f string) error { return os.Truncate(f, 1) },
		"mode is":           func(f string) error { return os.Chmod(f, 0o777) },
		"owner is 1:1":      func(f string) error { return os.Chown(f, 1, 1) },
		"attributes differ": func(f string) error { return unix.Removexattr(f, "user.note") },
		"time differs":      func(f string) error { return os.Chtimes(f, time.Time{}, time.Unix(9, 0)) },
		"not part":          func(f string) error { return os.Mkdir(f+"2", 0o755) },
		"no longer a hard":  func(f string) error { return errors.Join(os.Remove(f), os.Mkdir(f, 0o755)) },
	} {
		p, dir := planOf(t, ordinary, Rootful), t.TempDir()+"/d"
		write(t, p, ordinary, dir)
		testkit.Check(t, damage(dir+"/etc/motd"))
		testkit.WantError(t, p.Verify(t.Context(), dir), `"/etc/`, want)
	}
}

func TestACLsAreNotTakenForDamage(t *testing.T) {
	entry := func(tag, perm, id byte) string { return string([]byte{tag, 0, perm, 0, id, 0, 0, 0}) }
	const version = "\x02\x00\x00\x00"
	named := version + entry(0x01, 7, 0) + entry(0x04, 5, 0) + entry(aclNamedGroup, 5, 4) + entry(0x10, 5, 0) + entry(0x20, 5, 0)
	data := testkit.Tar(
		testkit.Dir("journal").Xattr("system.posix_acl_access", named).Xattr("system.posix_acl_default", named).Xattr("trusted.SGI_ACL_FILE", "x"),
		testkit.File("journal/inherits-nothing", "x"),
		testkit.Dir("plain").Xattr("system.posix_acl_access", version+entry(0x01, 7, 0)+entry(0x04, 5, 0)+entry(0x20, 5, 0)))
	dir := testkit.LoopFS(t, "xfs", 320<<20).Dir + "/d"
	write(t, planOf(t, data, Rootful), data, dir)
	if got, err := disk.ListXattrs(dir + "/journal"); err != nil || len(got) != 2 || !strings.Contains(got["system.posix_acl_access"], entry(aclNamedGroup, 5, 4)) {
		t.Errorf("the directory has %q, %v", got, err)
	}
}
