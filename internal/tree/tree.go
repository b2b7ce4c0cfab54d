package tree

import (
	"fmt"
	"io/fs"
	"iter"
	"slices"
	"strings"
)

// Tree is a filesystem.
type Tree struct {
	Root *Inode
	// Warnings say where merging did something that a builder may not have meant.
	Warnings []string
}

// Lookup returns the file at a tree path, or nil. It follows no symlink.
func (t *Tree) Lookup(p string) *Inode {
	n := t.Root
	if p == "" {
		return n
	}
	for name := range strings.SplitSeq(p, "/") {
		if n = n.Children[name]; n == nil {
			return nil
		}
	}
	return n
}

// maxSymlinks is how many links Linux follows in one path.
const maxSymlinks = 40

// Resolve finds any path as a process whose root is the tree would, following
// symlinks. It returns the file and its tree path, or an error that wraps
// fs.ErrNotExist.
func (t *Tree) Resolve(name string) (*Inode, string, error) {
	todo, followed := strings.Split(name, "/"), 0
	n, at := t.Root, ""
	for len(todo) > 0 {
		step := todo[0]
		todo = todo[1:]
		if step == "" || step == "." {
			continue
		}
		if step == ".." && n.IsDir() {
			at, _ = split(at)
			n = t.Lookup(at)
			continue
		}
		child := n.Children[step]
		switch {
		case child == nil:
			return nil, "", fmt.Errorf("%q: %w", name, fs.ErrNotExist)
		case child.Mode.Type() != Symlink:
			n, at = child, join(at, step)
			continue
		case followed == maxSymlinks:
			return nil, "", fmt.Errorf("%q: too many levels of symbolic links: %w", name, fs.ErrNotExist)
		case strings.HasPrefix(child.Target, "/"):
			n, at = t.Root, ""
		}
		followed++
		todo = append(strings.Split(child.Target, "/"), todo...)
	}
	return n, at, nil
}

// ReadFile resolves name and returns that regular file, if it has at most limit bytes.
func (t *Tree) ReadFile(name string, limit int64) ([]byte, error) {
	n, _, err := t.Resolve(name)
	switch {
	case err != nil:
		return nil, err
	case !n.IsRegular():
		return nil, fmt.Errorf("%q is not a regular file", name)
	case n.Size() > limit:
		return nil, fmt.Errorf("%q exceeds the limit of %d bytes", name, limit)
	}
	return ReadAll(n.Body)
}

// Walk yields every path, the root first, each directory before its content
// and names in byte order. A hardlinked file comes once for each name.
func (t *Tree) Walk() iter.Seq2[string, *Inode] {
	return func(yield func(string, *Inode) bool) { walk("", t.Root, yield) }
}

func walk(p string, n *Inode, yield func(string, *Inode) bool) bool {
	if !yield(p, n) {
		return false
	}
	for _, name := range n.Names() {
		if !walk(join(p, name), n.Children[name], yield) {
			return false
		}
	}
	return true
}

// Clone returns a copy that may be changed freely. Hardlinks stay hardlinks,
// and bodies are shared.
func (t *Tree) Clone() *Tree {
	copies := map[*Inode]*Inode{}
	var clone func(n *Inode) *Inode
	clone = func(n *Inode) *Inode {
		if c := copies[n]; c != nil {
			return c
		}
		c := *n
		copies[n], c.Xattrs = &c, slices.Clone(n.Xattrs)
		if n.IsDir() {
			c.Children = make(map[string]*Inode, len(n.Children))
			for name, child := range n.Children {
				c.Children[name] = clone(child)
			}
		}
		return &c
	}
	return &Tree{Root: clone(t.Root)}
}
