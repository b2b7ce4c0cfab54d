package delta

import (
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"strings"
	"syscall"

	"github.com/sheaf/sheaf/internal/delta/codec"
	"github.com/sheaf/sheaf/internal/image"
	"github.com/sheaf/sheaf/internal/tree"
)

// A Base is what a delta is applied to. At least one field is set, unless the
// delta needs nothing from the old image.
type Base struct {
	// Image is the old image, where that is at hand. It supplies the reused
	// layers, by diff_id, and the old loose blobs.
	Image *image.Image
	// Files is the old image's merged tree. If nil, it is taken from Image. The
	// paths that it is asked for are clean and relative.
	Files codec.Files
}

// Close closes the image, and the files if they can be closed.
func (b Base) Close() (err error) {
	if c, ok := b.Files.(io.Closer); ok {
		err = c.Close()
	}
	if b.Image != nil {
		err = errors.Join(err, b.Image.Close())
	}
	return err
}

// files returns the old tree.
func (b Base) files(ctx context.Context, scratch image.Scratch) (codec.Files, error) {
	switch {
	case b.Files != nil:
		return b.Files, nil
	case b.Image == nil:
		return TreeFiles(&tree.Tree{Root: tree.NewDir()}), nil
	}
	t, err := b.Image.Tree(ctx, scratch)
	if err != nil {
		return nil, fmt.Errorf("read old image %s: %w", b.Image, err)
	}
	return TreeFiles(t), nil
}

var errNotRegular = fmt.Errorf("not a regular file: %w", fs.ErrNotExist)

// TreeFiles presents a tree as old files.
func TreeFiles(t *tree.Tree) codec.Files { return treeFiles{t} }

type treeFiles struct{ tree *tree.Tree }

func (t treeFiles) Open(path string) (codec.File, error) {
	n, _, err := t.tree.Resolve(path)
	if err != nil {
		return nil, fs.ErrNotExist
	}
	if !n.IsRegular() {
		return nil, errNotRegular
	}
	return openBody(n.Body)
}

func openBody(body tree.Body) (codec.File, error) {
	f, err := body.Open()
	if err != nil {
		return nil, err
	}
	return codec.NewFile(f, body.Size(), f), nil
}

// DirectoryBase takes the old files from below dir. No path or symlink leads
// out of it.
func DirectoryBase(dir string) (Base, error) {
	root, err := os.OpenRoot(dir)
	if err != nil {
		return Base{}, err
	}
	return Base{Files: directory{FSFiles(rootFS{root}, image.Scratch{}), root}}, nil
}

type directory struct {
	codec.Files
	io.Closer
}

// rootFS differs from [os.Root.FS] in that it takes names that are not UTF-8, and
// does not wait for a file that has just become a FIFO.
type rootFS struct{ *os.Root }

func (r rootFS) Open(path string) (fs.File, error) {
	return r.OpenFile(path, os.O_RDONLY|syscall.O_NONBLOCK, 0)
}

// FSFiles presents a filesystem as old files. One that cannot be read at an offset
// is copied to scratch space.
func FSFiles(fsys fs.FS, scratch image.Scratch) codec.Files { return fsFiles{fsys, scratch} }

type fsFiles struct {
	fsys    fs.FS
	scratch image.Scratch
}

func (f fsFiles) Open(path string) (codec.File, error) {
	// Look first: opening a device has effects, and opening a FIFO waits.
	info, err := fs.Stat(f.fsys, path)
	if errors.Is(err, syscall.ENOTDIR) || err == nil && !info.Mode().IsRegular() {
		return nil, errNotRegular
	} else if err != nil {
		return nil, err
	}
	file, err := f.fsys.Open(path)
	if err != nil {
		return nil, err
	}
	if at, ok := file.(io.ReaderAt); ok {
		return codec.NewFile(at, info.Size(), file), nil
	}
	defer file.Close()
	spool, size, err := f.scratch.Spool(file)
	if err != nil {
		return nil, err
	}
	return codec.NewFile(spool, size, spool), nil
}

// ostreePrefix is where a bootc image keeps its ostree repository. An installed
// image has no such directory in its tree, so no path of ours starts with it.
const ostreePrefix = "sysroot/ostree/"

// placesOf lists where a base may keep the file that a payload names. Early
// deltas name ostree objects, which a deployment and a repository hold too, and
// an ostree commit keeps /etc under /usr.
func placesOf(path string) []string {
	if object, ok := strings.CutPrefix(path, ostreePrefix+"repo/"); ok {
		return []string{path, "ostree/repo/" + object, object}
	}
	if strings.HasPrefix(path, "etc/") {
		return []string{path, "usr/" + path}
	}
	return []string{path}
}
