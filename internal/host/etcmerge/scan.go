package etcmerge

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"os"
	"path"
	"slices"
	"time"

	"golang.org/x/sys/unix"

	"github.com/sheaf/sheaf/internal/disk"
	"github.com/sheaf/sheaf/internal/tree"
)

// Local is a directory of this machine, without what is mounted in it.
type Local struct {
	// Root has bodies that read the files where they are, until Close.
	Root *tree.Inode

	files  *os.Root
	bare   *os.File
	inodes map[[2]uint64]*tree.Inode // by device and number, to keep hardlinks
	locked map[string]uint32         // the lockFlags of each path that has any
}

// Scan reads a directory's metadata, without following symlinks.
func Scan(ctx context.Context, dir string) (*Local, error) {
	bare, err := openBare(dir)
	if err != nil {
		return nil, err
	}
	l := &Local{bare: bare, inodes: map[[2]uint64]*tree.Inode{}, locked: map[string]uint32{}}
	if err := l.scanAll(ctx); err != nil {
		return nil, errors.Join(fmt.Errorf("read %s: %w", dir, err), l.Close())
	}
	return l, nil
}

// openBare opens a directory through a copy of its mount that has no others on
// it. Whatever is mounted in /etc also shows in the deployment's directory, and
// is neither to be copied nor removed. A user who may not mount gets the
// directory as it is.
func openBare(dir string) (*os.File, error) {
	fd, err := unix.OpenTree(unix.AT_FDCWD, dir, unix.OPEN_TREE_CLONE|unix.OPEN_TREE_CLOEXEC)
	if err != nil {
		return os.Open(dir)
	}
	return os.NewFile(uintptr(fd), dir), nil
}

func pathOf(f *os.File) string { return fmt.Sprintf("/proc/self/fd/%d", f.Fd()) }

// Close lets go of the directory.
func (l *Local) Close() error {
	if l.files == nil {
		return l.bare.Close()
	}
	return errors.Join(l.files.Close(), l.bare.Close())
}

func (l *Local) scanAll(ctx context.Context) (err error) {
	if l.files, err = os.OpenRoot(pathOf(l.bare)); err != nil {
		return err
	}
	top, err := disk.OpenHandle(pathOf(l.bare) + "/.")
	if err != nil {
		return err
	}
	defer top.Close()
	l.Root, err = l.scan(ctx, top, ".", ".")
	return err
}

// scan goes by open directories, since a path may be longer than the kernel takes.
func (l *Local) scan(ctx context.Context, dir *disk.Handle, name, at string) (*tree.Inode, error) {
	if ctx.Err() != nil {
		return nil, context.Cause(ctx)
	}
	var st unix.Statx_t
	if err := unix.Statx(unix.AT_FDCWD, dir.Path(name), unix.AT_SYMLINK_NOFOLLOW, unix.STATX_BASIC_STATS, &st); err != nil {
		return nil, &fs.PathError{Op: "stat", Path: at, Err: err}
	}
	if flags := uint32(st.Attributes & lockFlags); flags != 0 {
		l.locked[at] = flags
	}
	id := [2]uint64{unix.Mkdev(st.Dev_major, st.Dev_minor), st.Ino}
	if n := l.inodes[id]; n != nil && !n.IsDir() {
		return n, nil
	}
	n := &tree.Inode{Mode: tree.Mode(st.Mode), UID: st.Uid, GID: st.Gid, Mtime: time.Unix(st.Mtime.Sec, int64(st.Mtime.Nsec))}
	l.inodes[id] = n
	xattrs, err := disk.ListXattrs(dir.Path(name))
	if err != nil {
		return nil, err
	}
	for _, name := range slices.Sorted(maps.Keys(xattrs)) {
		n.Xattrs = append(n.Xattrs, tree.Xattr{Name: name, Value: xattrs[name]})
	}
	switch n.Mode.Type() {
	case tree.Regular:
		n.Body = localFile{l.files, at, int64(st.Size)}
	case tree.Symlink:
		n.Target, err = os.Readlink(dir.Path(name))
	case tree.Dir:
		n.Children, err = l.scanBelow(ctx, dir, name, at)
	}
	return n, err
}

func (l *Local) scanBelow(ctx context.Context, parent *disk.Handle, name, at string) (map[string]*tree.Inode, error) {
	dir, err := parent.Sub(name)
	if err != nil {
		return nil, err
	}
	defer dir.Close()
	entries, err := os.ReadDir(dir.Path("."))
	if err != nil {
		return nil, err
	}
	children := make(map[string]*tree.Inode, len(entries))
	for _, entry := range entries {
		child, err := l.scan(ctx, dir, entry.Name(), path.Join(at, entry.Name()))
		if err == nil {
			children[entry.Name()] = child
		} else if !errors.Is(err, fs.ErrNotExist) { // on a running machine, files come and go
			return nil, err
		}
	}
	return children, nil
}

type localFile struct {
	root *os.Root
	path string
	size int64
}

func (f localFile) Size() int64 { return f.size }

func (f localFile) Open() (tree.File, error) { return f.root.Open(f.path) }
