// Package commit turns directories, tars, images and older commits into ostree
// trees and commits, with the checksums that ostree would give them.
package commit

import (
	"context"
	"errors"
	"fmt"
	"io"
	"maps"
	"os"
	"path"
	"slices"
	"strings"

	"golang.org/x/sync/errgroup"

	"github.com/sheaf/sheaf/internal/ostree/object"
	"github.com/sheaf/sheaf/internal/ostree/repo"
	"github.com/sheaf/sheaf/internal/progress"
)

// Sink takes the objects of a tree, from many goroutines. A *repo.Txn is one.
type Sink interface {
	Workers() int
	WriteFile(ctx context.Context, h object.Header, body io.Reader) (object.Checksum, error)
	CloneFile(ctx context.Context, h object.Header, src *os.File) (object.Checksum, error)
	WriteMetadata(t object.Type, data []byte) (object.Checksum, error)
}

// Modifier changes what is committed. The zero value changes nothing.
type Modifier struct {
	UID, GID *uint32
	NoXattrs bool
	// Skip lists paths to leave out, each starting with a slash. All must be met.
	Skip []string
}

func (m Modifier) changesAttrs() bool { return m.UID != nil || m.GID != nil || m.NoXattrs }

func (m Modifier) apply(a object.Attrs) object.Attrs {
	if m.UID != nil {
		a.UID = *m.UID
	}
	if m.GID != nil {
		a.GID = *m.GID
	}
	if m.NoXattrs {
		a.Xattrs = nil
	}
	return a
}

// A Source lays a tree over what the builder has so far: directories merge, and
// a file replaces a file.
type Source func(ctx context.Context, b *builder) error

// node is a directory if it has children, else a content object whose checksum
// a worker may still be computing.
type node struct {
	children map[string]*node
	attrs    *object.Attrs
	sum      object.Checksum
}

type builder struct {
	sink     Sink
	modifier Modifier
	root     *node
	skipped  map[string]bool // whether each path of the skip list was met
	workers  *errgroup.Group
	task     progress.Task
}

// BuildTree writes the objects of the overlaid sources, and returns their root.
func BuildTree(ctx context.Context, sink Sink, modifier Modifier, sources ...Source) (object.Dir, error) {
	ctx, cancel := context.WithCancelCause(ctx)
	defer cancel(nil)
	b := builder{sink: sink, modifier: modifier, root: newDir(), skipped: map[string]bool{}, task: progress.Start(ctx, "committing", 0)}
	defer b.task.Done()
	for _, p := range modifier.Skip {
		b.skipped[p] = false
	}
	b.workers, ctx = errgroup.WithContext(ctx)
	b.workers.SetLimit(2 * sink.Workers()) // some wait for the disk
	for _, source := range sources {
		if err := source(ctx, &b); err != nil {
			cancel(err)
			_ = b.workers.Wait()
			return object.Dir{}, context.Cause(ctx) // a worker's failure, if that came first
		}
	}
	if err := b.workers.Wait(); err != nil {
		return object.Dir{}, err
	}
	for _, p := range modifier.Skip {
		if !b.skipped[p] {
			return object.Dir{}, fmt.Errorf("the skip list names %q, which is not in the tree", p)
		}
	}
	if b.root.attrs == nil {
		return object.Dir{}, ErrNoRoot
	}
	return b.write(b.root)
}

func newDir() *node { return &node{children: map[string]*node{}} }

// skips reports whether p is on the skip list, or below what is.
func (b *builder) skips(p string) bool {
	for ; len(b.skipped) > 0 && p != "/"; p = path.Dir(p) {
		if _, listed := b.skipped[p]; listed {
			b.skipped[p] = true
			return true
		}
	}
	return false
}

func (b *builder) lookup(p string) *node {
	n := b.root
	for name := range strings.FieldsFuncSeq(p, func(r rune) bool { return r == '/' }) {
		if n = n.children[name]; n == nil {
			break
		}
	}
	return n
}

// ErrNoParent says that a tar has an entry without the directory that holds it.
var ErrNoParent = errors.New("its directory is missing")

// place puts n at p and returns what is there afterwards, which for a directory
// that exists is the old node.
func (b *builder) place(p string, n *node) (*node, error) {
	dir, name := path.Split(p)
	parent, old := b.lookup(dir), b.lookup(p)
	switch {
	case old != nil && (old.children == nil) != (n.children == nil):
		return nil, errors.New("a file and a directory cannot replace each other")
	case old != nil && old.children != nil:
		return old, nil
	case parent == nil || parent.children == nil:
		return nil, ErrNoParent
	case n.children != nil && strings.Count(p, "/") > object.MaxDepth:
		return nil, repo.ErrTooDeep
	}
	parent.children[name] = n
	return n, object.CheckEntryName(name)
}

func (b *builder) addDir(p string, attrs object.Attrs) error {
	n, err := b.place(p, newDir())
	if err == nil {
		n.attrs = new(b.modifier.apply(attrs))
	}
	return err
}

// addFile places a content object that write will produce on a worker. where
// names it in messages.
func (b *builder) addFile(ctx context.Context, p, where string, write func() (object.Checksum, error)) error {
	n, err := b.place(p, &node{})
	if err != nil {
		return err
	}
	b.workers.Go(func() (err error) {
		n.sum, err = write()
		return at(where, err)
	})
	return context.Cause(ctx)
}

func (b *builder) writeFile(ctx context.Context, h object.Header, body io.Reader) (object.Checksum, error) {
	defer b.task.Add(h.Size)
	h.Attrs = b.modifier.apply(h.Attrs)
	return b.sink.WriteFile(ctx, h, body)
}

func at(where string, err error) error {
	if err == nil {
		return nil
	}
	return fmt.Errorf("%q: %w", where, err)
}

func (b *builder) write(dir *node) (d object.Dir, err error) {
	var entries object.DirTree
	for _, name := range slices.Sorted(maps.Keys(dir.children)) {
		child := dir.children[name]
		if child.children == nil {
			entries.Files = append(entries.Files, object.FileEntry{Name: name, Checksum: child.sum})
			continue
		}
		if d, err = b.write(child); err != nil {
			return d, err
		}
		entries.Dirs = append(entries.Dirs, object.DirEntry{Name: name, Dir: d})
	}
	if d.Meta, err = b.sink.WriteMetadata(object.TypeDirMeta, dir.attrs.Encode()); err != nil {
		return d, err
	}
	d.Tree, err = b.sink.WriteMetadata(object.TypeDirTree, entries.Encode())
	return d, err
}

// Dry is a Sink that only computes checksums.
type Dry struct{ repo.Jobs }

// WriteFile implements Sink.
func (Dry) WriteFile(ctx context.Context, h object.Header, body io.Reader) (object.Checksum, error) {
	return repo.Checksum(ctx, io.Discard, h, body)
}

// CloneFile implements Sink.
func (d Dry) CloneFile(ctx context.Context, h object.Header, src *os.File) (object.Checksum, error) {
	return d.WriteFile(ctx, h, src)
}

// WriteMetadata implements Sink.
func (Dry) WriteMetadata(_ object.Type, data []byte) (object.Checksum, error) {
	return object.Sum(data), nil
}

// ErrNoRoot says that no tree gives the root directory its owner and mode.
var ErrNoRoot = errors.New("nothing describes the root directory")
