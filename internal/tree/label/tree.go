package label

import (
	"errors"
	"path"
	"slices"
	"strings"

	"github.com/sheaf/sheaf/internal/format/selinux"
	"github.com/sheaf/sheaf/internal/tree"
)

// ErrNoPolicy says that labels were asked for, and an image has nothing to give them.
var ErrNoPolicy = errors.New("it has no SELinux policy in /etc/selinux to label its files by")

// Copy returns t as its own policy labels it, in the way of composefs-rs. It
// fails with ErrNoPolicy if there is none.
func Copy(t *tree.Tree) (*tree.Tree, error) {
	p, err := Load(t, selinux.ComposefsRS)
	if err != nil {
		return nil, err
	}
	if p == nil {
		return nil, ErrNoPolicy
	}
	t = t.Clone()
	return t, p.Apply(t.Root, "/")
}

// Apply replaces the labels of dir and of all below it with those for the path
// at. A name of a hardlinked file that needs another label than the first name
// gets an inode of its own.
func (p *Policy) Apply(dir *tree.Inode, at string) error {
	_, err := p.apply(dir, at, map[*tree.Inode]bool{})
	return err
}

func (p *Policy) apply(n *tree.Inode, at string, seen map[*tree.Inode]bool) (*tree.Inode, error) {
	value, err := p.Value(at, n.Mode)
	if err != nil {
		return nil, err
	}
	if Of(n) != value {
		if seen[n] {
			n = new(*n)
		}
		Set(n, value)
	}
	seen[n] = true
	for _, name := range n.Names() {
		if n.Children[name], err = p.apply(n.Children[name], path.Join(at, name), seen); err != nil {
			return nil, err
		}
	}
	return n, nil
}

func find(n *tree.Inode) (int, bool) {
	return slices.BinarySearchFunc(n.Xattrs, selinux.Xattr, func(x tree.Xattr, name string) int { return strings.Compare(x.Name, name) })
}

// Of returns the value of a file's label, or "".
func Of(n *tree.Inode) string {
	if i, found := find(n); found {
		return n.Xattrs[i].Value
	}
	return ""
}

// Set gives a file a label, or none if value is empty. It leaves the old list of
// xattrs as it was, since a copy of the inode may share it.
func Set(n *tree.Inode, value string) {
	i, found := find(n)
	before, after := n.Xattrs[:i], n.Xattrs[i:]
	if found {
		after = after[1:]
	}
	if value == "" {
		n.Xattrs = slices.Concat(before, after)
		return
	}
	n.Xattrs = slices.Concat(before, []tree.Xattr{{Name: selinux.Xattr, Value: value}}, after)
}
