package bootc

import (
	"context"
	"errors"
	"path"
	"sync"
	"time"

	"github.com/sheaf/sheaf/internal/ostree/object"
	"github.com/sheaf/sheaf/internal/ostree/repo"
	"github.com/sheaf/sheaf/internal/tree"
)

// Tree presents a commit as a filesystem whose bodies are the repository's
// objects, checked as they are read. They can be read until ctx ends. Random
// access to those of an archive uses space in scratchDir.
func Tree(ctx context.Context, r *repo.Repo, root object.Dir, scratchDir string) (*tree.Tree, error) {
	dirs := map[string]*tree.Inode{}
	random := func(sum object.Checksum) (*repo.Random, error) { return r.OpenRandom(ctx, sum, scratchDir) }
	err := r.Walk(ctx, repo.Root(root), func(n repo.Node) error {
		h, err := r.Describe(n)
		if err != nil {
			return err
		}
		inode := &tree.Inode{Mode: tree.Mode(h.Mode), UID: h.UID, GID: h.GID, Target: h.Target, Mtime: time.Unix(0, 0)}
		inode.Xattrs = treeXattrs(h.Xattrs)
		if n.Path != "/" {
			dirs[path.Dir(n.Path)].Children[path.Base(n.Path)] = inode
		}
		if n.IsDir() {
			inode.Children, dirs[n.Path] = map[string]*tree.Inode{}, inode
		} else if h.IsRegular() {
			inode.Body = body{r, n.File, h.Size, random}
		}
		return nil
	})
	return &tree.Tree{Root: dirs["/"]}, err
}

func treeXattrs(xattrs object.Xattrs) (list []tree.Xattr) {
	for _, x := range xattrs.Sorted() {
		list = append(list, tree.Xattr{Name: x.Name, Value: string(x.Value)})
	}
	return list
}

type body struct {
	repo   *repo.Repo
	sum    object.Checksum
	size   int64
	random func(object.Checksum) (*repo.Random, error)
}

func (b body) Size() int64 { return b.size }

func (b body) Open() (tree.File, error) {
	content, err := b.repo.OpenFile(b.sum)
	if err != nil {
		return nil, err
	}
	return &file{Content: content, body: b}, nil
}

// file streams an object, and prepares random access only if that is asked for.
type file struct {
	*repo.Content
	body   body
	once   sync.Once
	random *repo.Random
	err    error
}

func (f *file) ReadAt(p []byte, offset int64) (int, error) {
	if f.once.Do(func() { f.random, f.err = f.body.random(f.body.sum) }); f.err != nil {
		return 0, f.err
	}
	return f.random.ReadAt(p, offset)
}

func (f *file) Close() error {
	if f.random == nil {
		return f.Content.Close()
	}
	return errors.Join(f.random.Close(), f.Content.Close())
}
