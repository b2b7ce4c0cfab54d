package erofs

import (
	"bytes"
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"os/exec"
	"path"
	"path/filepath"
	"testing"

	goerofs "github.com/erofs/go-erofs"
	"golang.org/x/sys/unix"

	"github.com/sheaf/sheaf/internal/testkit"
)

// forest joins generated trees into one, large enough for several batches.
func forest(count uint64) *Inode {
	root := &Inode{Mode: typeDir | 0o755, Mtime: generate(0, false).Mtime, Children: map[string]*Inode{}}
	for seed := range count {
		root.Children[fmt.Sprint(seed)] = generate(seed, false)
	}
	return root
}

func filesystem(t *testing.T, root *Inode, workers int) []byte {
	f, err := NewFilesystem(root, Options{})
	testkit.Check(t, err)
	image := make(memory, f.Size())
	testkit.Check(t, f.Write(t.Context(), image, workers))
	return image
}

func filesystemFile(t *testing.T, root *Inode) string {
	name := filepath.Join(t.TempDir(), "image")
	testkit.Check(t, os.WriteFile(name, filesystem(t, root, 4), 0o600))
	return name
}

func TestFilesystemIsReproducible(t *testing.T) {
	for _, workers := range []int{1, 8} {
		if got, want := fmt.Sprintf("%x", sha256.Sum256(filesystem(t, forest(20), workers))), "495283b26fa73d63298b45aabc0d01909420860a69b8efd91cf473dc0cddb40c"; got != want {
			t.Errorf("with %d workers the image hashes to %s, want %s", workers, got, want)
		}
	}
}

func TestFilesystemPassesFsck(t *testing.T) {
	testkit.Need(t, "fsck.erofs")
	// Old versions report damage and still exit 0.
	if out, err := exec.Command("fsck.erofs", "--extract", filesystemFile(t, forest(20))).CombinedOutput(); err != nil || len(out) > 0 {
		t.Errorf("fsck.erofs: %v\n%s", err, out)
	}
}

func TestKernelReadsFilesystem(t *testing.T) {
	root := forest(20)
	dir := testkit.MountEROFS(t, filesystemFile(t, root))
	links := countLinks(root)
	visit(dir, root, func(name string, n *Inode) {
		var st unix.Stat_t
		testkit.Check(t, unix.Lstat(name, &st))
		got := fmt.Sprint(st.Mode, st.Uid, st.Gid, st.Rdev, st.Mtim.Sec, st.Mtim.Nsec)
		if want := fmt.Sprint(n.Mode, n.UID, n.GID, unix.Mkdev(n.Major, n.Minor), n.Mtime.Unix(), n.Mtime.Nanosecond()); got != want {
			t.Errorf("%q is %s, want %s", name, got, want)
		}
		if n.fileType() != typeDir && int(st.Nlink) != links[n] {
			t.Errorf("%q has %d links, want %d", name, st.Nlink, links[n])
		}
		value := make([]byte, 1<<16)
		for _, x := range n.Xattrs {
			// With SELinux on, the kernel answers for this one itself.
			if size, err := unix.Lgetxattr(name, x.Name, value); x.Name != "security.selinux" && (err != nil || string(value[:size]) != x.Value) {
				t.Errorf("%q has the wrong xattr %s: %v", name, x.Name, err)
			}
		}
		checkData(t, n, name, os.ReadFile, os.Readlink, os.ReadDir)
	})
}

func TestGoErofsReadsFilesystem(t *testing.T) {
	root := forest(20)
	image, err := goerofs.Open(bytes.NewReader(filesystem(t, root, 4)))
	testkit.Check(t, err)
	var check func(name string, n *Inode)
	check = func(name string, n *Inode) {
		checkData(t, n, name,
			func(name string) ([]byte, error) { return fs.ReadFile(image, name) },
			func(name string) (string, error) { return fs.ReadLink(image, name) },
			func(name string) ([]fs.DirEntry, error) { return fs.ReadDir(image, name) })
		for child, inode := range n.Children {
			if fs.ValidPath(child) { // io/fs takes only UTF-8
				check(path.Join(name, child), inode)
			}
		}
	}
	check(".", root)
}

func checkData(t *testing.T, n *Inode, name string,
	read func(string) ([]byte, error), readlink func(string) (string, error), list func(string) ([]fs.DirEntry, error),
) {
	t.Helper()
	switch n.fileType() {
	case typeRegular:
		if got, err := read(name); err != nil || !bytes.Equal(got, contentOf(t, n)) {
			t.Errorf("%q has the wrong content: %v", name, err)
		}
	case typeSymlink:
		if got, err := readlink(name); err != nil || got != n.Target {
			t.Errorf("%q has the wrong target: %v", name, err)
		}
	case typeDir:
		if got, err := list(name); err != nil || len(got) != len(n.Children) {
			t.Errorf("%q lists %d names, want %d: %v", name, len(got), len(n.Children), err)
		}
	}
}

func TestTailsArePackedTightly(t *testing.T) {
	root := &Inode{Mode: typeDir, Children: map[string]*Inode{}}
	var tails int64
	for i := range int64(2000) {
		size := i * 7919 % 12000
		root.Children[fmt.Sprint(i)] = &Inode{Mode: typeRegular, Size: size}
		tails += size % BlockSize
	}
	f, err := NewFilesystem(root, Options{})
	testkit.Check(t, err)
	if own := f.Size() - f.Placed(); own > tails*11/10 {
		t.Errorf("%d bytes of tails take %d", tails, own)
	}
}

func TestWriteStopsWhenCancelled(t *testing.T) {
	f, err := NewFilesystem(forest(2), Options{})
	testkit.Check(t, err)
	ctx, cancel := context.WithCancel(t.Context())
	cancel()
	if err := f.Write(ctx, make(memory, f.Size()), 2); !errors.Is(err, context.Canceled) {
		t.Errorf("got %v, want it cancelled", err)
	}
}
