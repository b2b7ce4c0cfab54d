package tree

import (
	"context"
	"errors"
	"io"
	"os"
	"path"

	"github.com/sheaf/sheaf/internal/disk"
	"github.com/sheaf/sheaf/internal/progress"
)

// Extract fills the empty directory dest, which only the caller may reach. Bodies
// that are pool objects are reflinked where the filesystem can. Nothing is synced.
func (t *Tree) Extract(ctx context.Context, dest string, guard *disk.Guard) error {
	root, err := disk.OpenHandle(dest)
	if err != nil {
		return err
	}
	defer root.Close()
	w := extractor{ctx, root, guard, map[*Inode]string{}}
	return w.fill(root, "", t.Root)
}

type extractor struct {
	ctx     context.Context
	root    *disk.Handle
	guard   *disk.Guard
	written map[*Inode]string // the first name of each file, for its hardlinks
}

// fill sets a directory's own metadata last, so that its children inherit
// neither ACL nor group from it and do not move its mtime.
func (w *extractor) fill(dir *disk.Handle, at string, n *Inode) error {
	for _, name := range n.Names() {
		if w.ctx.Err() != nil {
			return context.Cause(w.ctx)
		}
		if err := w.guard.SpendEntry(); err != nil {
			return err
		}
		if err := w.add(dir, path.Join(at, name), name, n.Children[name]); err != nil {
			return err
		}
	}
	return setMetadata(dir, ".", n)
}

func (w *extractor) add(dir *disk.Handle, at, name string, n *Inode) error {
	if first, ok := w.written[n]; ok {
		return dir.Link(w.root, first, name)
	}
	var err error
	switch n.Mode.Type() {
	case Dir:
		return w.addDir(dir, at, name, n)
	case Regular:
		err = w.addFile(dir, name, n.Body)
	case Symlink:
		err = dir.Symlink(n.Target, name)
	default:
		err = dir.Mknod(name, uint32(n.Mode.Type()), n.Major, n.Minor)
	}
	if err != nil {
		return err
	}
	w.written[n] = at
	return setMetadata(dir, name, n)
}

func (w *extractor) addDir(dir *disk.Handle, at, name string, n *Inode) error {
	if err := dir.Mkdir(name); err != nil {
		return err
	}
	sub, err := dir.Sub(name)
	if err != nil {
		return err
	}
	defer sub.Close()
	return w.fill(sub, at, n)
}

func (w *extractor) addFile(dir *disk.Handle, name string, body Body) error {
	f, err := dir.Create(name)
	if err != nil {
		return err
	}
	return errors.Join(w.putBody(f, body), f.Close())
}

func (w *extractor) putBody(f *disk.File, body Body) error {
	if object, ok := body.(Object); ok {
		src, err := disk.Open(object.Path())
		if err != nil {
			return err
		}
		defer src.Close()
		_, err = f.CloneOrCopy(src, w.guard)
		return err
	}
	if body.Size() == 0 {
		return nil
	}
	src, err := body.Open()
	if err != nil {
		return err
	}
	defer src.Close()
	if file, whole := src.(*os.File); whole { // a file of this machine keeps its holes
		_, err = f.CloneOrCopy(file, w.guard)
		return err
	}
	_, err = io.CopyN(w.guard.Writer(f), progress.Reader(w.ctx, nil, src), body.Size())
	return err
}

// setMetadata goes from owner to mode to xattrs, since each would undo part of the next.
func setMetadata(dir *disk.Handle, name string, n *Inode) error {
	if err := dir.SetOwner(name, n.UID, n.GID); err != nil {
		return err
	}
	if n.Mode.Type() != Symlink {
		if err := dir.SetPerm(name, n.Mode.Perm()); err != nil {
			return err
		}
	}
	for _, x := range n.Xattrs {
		if err := dir.SetXattr(name, x.Name, x.Value); err != nil {
			return err
		}
	}
	return dir.SetTime(name, n.Mtime)
}
