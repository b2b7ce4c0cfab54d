package etcmerge

import (
	"context"
	"io/fs"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"time"

	"golang.org/x/sys/unix"

	"github.com/sheaf/sheaf/internal/disk"
	"github.com/sheaf/sheaf/internal/tree"
)

// Scan reads a directory's metadata, without following symlinks. The bodies of
// the result read the files where they are.
func Scan(ctx context.Context, dir string) (*tree.Inode, error) {
	return scanner{}.scan(ctx, dir)
}

// scanner knows each file by device and inode number, to keep hardlinks.
type scanner map[[2]uint64]*tree.Inode

func (s scanner) scan(ctx context.Context, path string) (*tree.Inode, error) {
	if ctx.Err() != nil {
		return nil, context.Cause(ctx)
	}
	var st unix.Stat_t
	if err := unix.Lstat(path, &st); err != nil {
		return nil, &fs.PathError{Op: "stat", Path: path, Err: err}
	}
	id := [2]uint64{st.Dev, st.Ino}
	if n := s[id]; n != nil && !n.IsDir() {
		return n, nil
	}
	n := &tree.Inode{Mode: tree.Mode(st.Mode), UID: st.Uid, GID: st.Gid, Mtime: time.Unix(st.Mtim.Unix())}
	s[id] = n
	xattrs, err := disk.ListXattrs(path)
	if err != nil {
		return nil, err
	}
	for _, name := range slices.Sorted(maps.Keys(xattrs)) {
		n.Xattrs = append(n.Xattrs, tree.Xattr{Name: name, Value: xattrs[name]})
	}
	switch n.Mode.Type() {
	case tree.Regular:
		n.Body = localFile{path, st.Size}
	case tree.Symlink:
		n.Target, err = os.Readlink(path)
	case tree.Dir:
		var entries []fs.DirEntry
		entries, err = os.ReadDir(path)
		n.Children = make(map[string]*tree.Inode, len(entries))
		for _, entry := range entries {
			if err == nil {
				n.Children[entry.Name()], err = s.scan(ctx, filepath.Join(path, entry.Name()))
			}
		}
	}
	return n, err
}

type localFile struct {
	path string
	size int64
}

func (f localFile) Size() int64 { return f.size }

func (f localFile) Open() (tree.File, error) {
	return os.OpenFile(f.path, os.O_RDONLY|unix.O_NOFOLLOW, 0)
}
