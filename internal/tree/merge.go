package tree

import (
	"errors"
	"fmt"
	"strings"
)

// Merge applies layers, lowest first, and returns the filesystem that a
// container would see. It never follows a symlink and does not change the
// layers, but the tree shares with them every Inode that is not a directory.
func Merge(layers []Layer) (*Tree, error) {
	m := merger{tree: &Tree{Root: NewDir()}}
	for _, layer := range layers {
		if err := m.apply(layer); err != nil {
			return nil, fmt.Errorf("layer %s: %w", layer.Name, err)
		}
	}
	return m.tree, nil
}

type merger struct {
	tree  *Tree
	layer string
	names int // made so far, with implied directories
	// hidden holds what this layer's whiteouts took away. A hardlink that
	// precedes the whiteout in the tar may still refer to it.
	hidden map[string]hiddenBy
}

type hiddenBy struct {
	inode *Inode
	entry int
}

func (m *merger) apply(layer Layer) error {
	m.layer, m.hidden = layer.Name, map[string]hiddenBy{}
	// Whiteouts hide lower layers only, wherever they stand, so they go first.
	for i, e := range layer.Entries {
		if e.Kind == Whiteout || e.Kind == Opaque {
			m.hide(i, e)
		}
	}
	for i, e := range layer.Entries {
		var err error
		switch e.Kind {
		case Add:
			m.add(e.Path, e.Inode)
		case Hardlink:
			err = m.link(i, e)
		case Whiteout:
			dir, _ := split(e.Path)
			m.directory(dir)
		case Opaque:
			m.directory(e.Path)
		}
		if err == nil && m.names > MaxEntries {
			err = fmt.Errorf("the image exceeds the limit of %d entries", MaxEntries)
		}
		if err != nil {
			return fmt.Errorf("%q: %w", e.Path, err)
		}
	}
	return nil
}

func (m *merger) hide(index int, e Entry) {
	n := m.tree.Lookup(e.Path)
	switch {
	case n == nil:
	case e.Kind == Whiteout:
		dir, name := split(e.Path)
		m.hidden[e.Path] = hiddenBy{n, index}
		delete(m.tree.Lookup(dir).Children, name)
	case n.IsDir():
		for name, child := range n.Children {
			m.hidden[join(e.Path, name)] = hiddenBy{child, index}
		}
		n.Children = map[string]*Inode{}
	}
}

// directory returns the directory at p, making it and its parents if need be.
func (m *merger) directory(p string) *Inode {
	dir := m.tree.Root
	if p == "" {
		return dir
	}
	end := -1
	for name := range strings.SplitSeq(p, "/") {
		end += len(name) + 1
		child := dir.Children[name]
		if child == nil || !child.IsDir() {
			if child != nil {
				m.tree.Warnings = append(m.tree.Warnings, fmt.Sprintf(
					"layer %s: it has entries below %q, which was %s; a directory replaces it", m.layer, p[:end], child.describe()))
			}
			child = NewDir()
			dir.Children[name] = child
			m.names++
		}
		dir = child
	}
	return dir
}

func (n *Inode) describe() string {
	if n.Mode.Type() == Symlink {
		return fmt.Sprintf("a symlink to %q", n.Target)
	}
	return "not a directory"
}

func (m *merger) add(p string, n *Inode) {
	dir, name := split(p)
	parent := m.directory(dir)
	old := parent.Children[name]
	if p == "" {
		old = parent
	}
	if n.IsDir() {
		fresh := *n
		fresh.Children = map[string]*Inode{}
		if old != nil && old.IsDir() {
			fresh.Children = old.Children
			*old = fresh
			return
		}
		n = &fresh
	}
	parent.Children[name] = n
	m.names++
}

func (m *merger) link(index int, e Entry) error {
	target := m.tree.Lookup(e.Link)
	if target == nil {
		target = m.hiddenAfter(index, e.Link)
	}
	if target == nil {
		return fmt.Errorf("hardlink to %q, which does not exist", e.Link)
	}
	if target.IsDir() {
		return errors.New("hardlink to a directory")
	}
	m.add(e.Path, target)
	return nil
}

// hiddenAfter finds p among the files that whiteouts after entry index hide.
func (m *merger) hiddenAfter(index int, p string) *Inode {
	for top := p; top != ""; top, _ = split(top) {
		if h, ok := m.hidden[top]; ok && h.entry > index {
			return (&Tree{Root: h.inode}).Lookup(strings.TrimPrefix(p[len(top):], "/"))
		}
	}
	return nil
}
