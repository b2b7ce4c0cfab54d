package commit

import (
	"context"
	"errors"
	"io/fs"
	"os"
	"path"
	"slices"
	"strings"

	"github.com/sheaf/sheaf/internal/ostree/inode"
	"github.com/sheaf/sheaf/internal/ostree/object"
)

var errChanged = errors.New("it changed type while it was being committed")

// FromDir commits a directory. It follows dir itself if that is a symlink, and
// none below it. What ostree cannot store is an error.
func FromDir(dir string) Source {
	return func(ctx context.Context, b *builder) error {
		return b.addRealDir(ctx, strings.TrimSuffix(dir, "/")+"/", "/")
	}
}

func (b *builder) open(onDisk string) (object.Header, *os.File, error) {
	h, f, err := inode.Open(onDisk)
	if err == nil && !b.modifier.NoXattrs {
		if h.Xattrs, err = inode.Xattrs(onDisk, f); err != nil {
			_ = f.Close()
		}
	}
	return h, f, err
}

func (b *builder) list(onDisk, p string) ([]fs.DirEntry, error) {
	h, f, err := b.open(onDisk)
	if err != nil {
		return nil, err
	}
	defer f.Close()
	if !h.IsDir() {
		return nil, errChanged
	}
	if err := b.addDir(p, h.Attrs); err != nil {
		return nil, err
	}
	entries, err := f.ReadDir(-1)
	slices.SortFunc(entries, func(a, b fs.DirEntry) int { return strings.Compare(a.Name(), b.Name()) })
	return entries, err
}

func (b *builder) addRealDir(ctx context.Context, onDisk, p string) error {
	entries, err := b.list(onDisk, p)
	if err != nil {
		return at(onDisk, err)
	}
	for _, e := range entries {
		child, childOnDisk := path.Join(p, e.Name()), strings.TrimSuffix(onDisk, "/")+"/"+e.Name()
		switch {
		case b.skips(child):
		case e.IsDir():
			err = b.addRealDir(ctx, childOnDisk, child)
		case e.Type()&^fs.ModeSymlink != 0:
			err = at(childOnDisk, ErrSpecialFile)
		default:
			err = at(childOnDisk, b.addFile(ctx, child, childOnDisk, func() (object.Checksum, error) {
				h, f, err := b.open(childOnDisk)
				if err != nil {
					return object.Checksum{}, err
				}
				defer f.Close()
				return b.writeFile(ctx, h, f)
			}))
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// ErrSpecialFile says that a directory to commit holds a device, FIFO or socket.
var ErrSpecialFile = errors.New(inode.ErrSpecial.Error())
