package repo

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"path"
	"strings"

	"github.com/sheaf/sheaf/internal/ostree/object"
	"github.com/sheaf/sheaf/internal/tree"
)

// Node is a path in a commit: a directory if Dir is set, else the content object File.
type Node struct {
	Path string // starts with a slash
	File object.Checksum
	Dir  object.Dir
}

// Root returns the node of a commit's root directory.
func Root(dir object.Dir) Node { return Node{Path: "/", Dir: dir} }

// IsDir reports whether the node is a directory.
func (n Node) IsDir() bool { return n.File.IsZero() }

// Lookup finds a path below root. It follows no symlink.
func (r *Repo) Lookup(root object.Dir, name string) (Node, error) {
	n := Root(root)
	for step := range strings.FieldsFuncSeq(path.Clean("/"+name), func(r rune) bool { return r == '/' }) {
		if !n.IsDir() {
			return n, fmt.Errorf("%q is not a directory", n.Path)
		}
		entries, err := r.ReadDirTree(n.Dir.Tree)
		if err != nil {
			return n, fmt.Errorf("%q: %w", n.Path, err)
		}
		file, isFile := entries.File(step)
		dir, isDir := entries.Subdir(step)
		if n = (Node{path.Join(n.Path, step), file, dir}); !isFile && !isDir {
			return n, fmt.Errorf("%q: no such file or directory in the commit", n.Path)
		}
	}
	return n, nil
}

// Follow finds a path as a process whose root is the commit would, through symlinks.
func (r *Repo) Follow(root object.Dir, name string) (n Node, err error) {
	const maxSymlinks = 40
	n = Root(root)
	for todo, followed := strings.Split(name, "/"), 0; len(todo) > 0; {
		dir := n
		if n, err = r.Lookup(root, dir.Path+"/"+todo[0]); err != nil {
			return n, err
		}
		h, err := r.Describe(n)
		if todo = todo[1:]; err != nil {
			return n, err
		}
		if !h.IsSymlink() {
			continue
		}
		if followed++; followed > maxSymlinks {
			return n, errors.New("too many levels of symbolic links")
		}
		if n, todo = dir, append(strings.Split(h.Target, "/"), todo...); path.IsAbs(h.Target) {
			n = Root(root)
		}
	}
	return n, nil
}

// Walk visits start and what is below it in ostree's order: a directory, its
// files, then its subdirectories. visit may return fs.SkipDir for a directory.
// Subtrees can be shared, so a few objects can stand for very many paths: Walk
// stops at tree.MaxEntries.
func (r *Repo) Walk(ctx context.Context, start Node, visit func(Node) error) error {
	w := walker{repo: r, visit: visit}
	return w.walk(ctx, start, 0)
}

type walker struct {
	repo  *Repo
	visit func(Node) error
	count int
}

// ErrTooDeep says that a tree passes object.MaxDepth.
var ErrTooDeep = fmt.Errorf("%w: directories nest deeper than the limit of %d", ErrUnstorable, object.MaxDepth)

func (w *walker) walk(ctx context.Context, n Node, depth int) error {
	if w.count++; w.count > tree.MaxEntries {
		return fmt.Errorf("the commit exceeds the limit of %d entries", tree.MaxEntries)
	}
	if err := context.Cause(ctx); err != nil {
		return err
	}
	if err := w.visit(n); errors.Is(err, fs.SkipDir) {
		return nil
	} else if err != nil || !n.IsDir() {
		return err
	}
	entries, err := w.repo.ReadDirTree(n.Dir.Tree)
	if err == nil && depth > object.MaxDepth {
		err = ErrTooDeep
	}
	if err != nil {
		return fmt.Errorf("%q: %w", n.Path, err)
	}
	parent := strings.TrimSuffix(n.Path, "/") + "/"
	for _, f := range entries.Files {
		if err := w.walk(ctx, Node{Path: parent + f.Name, File: f.Checksum}, depth); err != nil {
			return err
		}
	}
	for _, d := range entries.Dirs {
		if err := w.walk(ctx, Node{Path: parent + d.Name, Dir: d.Dir}, depth+1); err != nil {
			return err
		}
	}
	return nil
}

// Describe returns a node's attributes, and a file's size or target.
func (r *Repo) Describe(n Node) (h object.Header, err error) {
	if n.IsDir() {
		h.Attrs, err = r.ReadDirMeta(n.Dir.Meta)
	} else {
		h, err = r.Stat(n.File)
	}
	if err != nil {
		return h, fmt.Errorf("%q: %w", n.Path, err)
	}
	return h, nil
}

// Set is a set of objects.
type Set map[object.Name]struct{}

// Has reports whether the set holds name.
func (s Set) Has(name object.Name) bool {
	_, ok := s[name]
	return ok
}

// Add puts name in the set, and reports whether it is new.
func (s Set) Add(name object.Name) bool {
	size := len(s)
	s[name] = struct{}{}
	return len(s) > size
}

// Mark adds to seen the objects that root reaches, and skips the dirtrees that
// it holds already. If a dirtree cannot be read, forgive decides whether to go on.
func (r *Repo) Mark(ctx context.Context, root object.Dir, seen Set, forgive func(error) bool) error {
	for todo := []object.Dir{root}; len(todo) > 0; {
		dir := todo[len(todo)-1]
		todo = todo[:len(todo)-1]
		if seen.Add(dir.Meta.As(object.TypeDirMeta)); !seen.Add(dir.Tree.As(object.TypeDirTree)) {
			continue
		}
		if err := context.Cause(ctx); err != nil {
			return err
		}
		entries, err := r.ReadDirTree(dir.Tree)
		if err != nil && (forgive == nil || !forgive(err)) {
			return err
		}
		for _, f := range entries.Files {
			seen.Add(f.Checksum.As(object.TypeFile))
		}
		for _, d := range entries.Dirs {
			todo = append(todo, d.Dir)
		}
	}
	return nil
}

// CheckComplete makes sure that every object below root is in place or staged.
func (t *Txn) CheckComplete(ctx context.Context, root object.Dir) error {
	needed := Set{}
	if err := t.Mark(ctx, root, needed, nil); err != nil {
		return err
	}
	for name := range needed {
		if !t.Has(name) {
			return &DamageError{name, fs.ErrNotExist}
		}
	}
	return nil
}
