package erofs

import (
	"errors"
	"fmt"
	"maps"
	"path"
	"slices"
	"strings"
)

// node is the writer's own copy of an Inode, and all that it works out about it.
type node struct {
	Inode
	// parent and name are the first place of the inode in a depth-first walk.
	// That place decides where a file with several names is written.
	parent  *node
	name    string
	entries []entry // of a directory, with "." and ".."
	links   uint32
	number  uint32

	compact bool
	shared  []int64 // places in the table of shared xattrs
	local   []Xattr
	chunked bool  // the content is elsewhere, and the tail lists holes
	blocks  int64 // how many data blocks it has
	tail    int64 // bytes that follow the xattrs
	offset  int64 // of the inode in the image
	block   int64 // the first data block
}

// entry is a name in a directory.
type entry struct {
	name string
	node *node
}

func (n *node) path() string {
	if n.parent == n {
		return "/"
	}
	return path.Join(n.parent.path(), n.name)
}

// UnfitError says that a file passes a limit of the format, or makes no sense.
type UnfitError struct {
	Path  string
	Cause error
}

func (e *UnfitError) Error() string { return fmt.Sprintf("%q: %v", e.Path, e.Cause) }

func (n *node) unfit(cause error) error { return &UnfitError{n.path(), cause} }

// holds reports whether e, an entry of n, is the first place of its inode.
func (n *node) holds(e entry) bool { return e.node.parent == n && e.node.name == e.name }

// copyTree checks a tree and makes its nodes.
func copyTree(root *Inode) (*node, error) {
	if root.fileType() != typeDir {
		return nil, errors.New("the root is not a directory")
	}
	top := &node{Inode: *root}
	top.parent = top
	return top, top.fill(map[*Inode]*node{root: top})
}

func (n *node) fill(seen map[*Inode]*node) error {
	if err := n.check(); err != nil {
		return n.unfit(err)
	}
	n.Xattrs = slices.Clone(n.Xattrs)
	if n.fileType() != typeDir {
		return nil
	}
	n.links = 2
	n.entries = append(make([]entry, 0, len(n.Children)+2), entry{".", n}, entry{"..", n.parent})
	for _, name := range slices.Sorted(maps.Keys(n.Children)) {
		if name == "" || name == "." || name == ".." || len(name) > maxName || strings.ContainsAny(name, "/\x00") {
			return n.unfit(fmt.Errorf("%.300q cannot be the name of a file", name))
		}
		inode := n.Children[name]
		child := seen[inode]
		if child == nil {
			child = &node{Inode: *inode, parent: n, name: name}
			seen[inode] = child
			if err := child.fill(seen); err != nil {
				return err
			}
		} else if child.fileType() == typeDir {
			return child.unfit(errors.New("a directory cannot have two names"))
		}
		if child.fileType() == typeDir {
			n.links++
		} else {
			child.links++
		}
		n.entries = append(n.entries, entry{name, child})
	}
	return nil
}

func (n *Inode) check() error {
	kind := n.fileType()
	switch {
	case direntTypes[kind>>12] == 0 || n.Mode > 0xffff:
		return fmt.Errorf("mode %#o is of no known file type", n.Mode)
	case kind == typeSymlink && (n.Target == "" || len(n.Target) > maxTarget || strings.Contains(n.Target, "\x00")):
		return fmt.Errorf("a symlink's target must have 1 to %d bytes, none of them NUL", maxTarget)
	case n.Major > maxMajor || n.Minor > maxMinor:
		return fmt.Errorf("device %d:%d is beyond Linux's limit of %d:%d", n.Major, n.Minor, maxMajor, maxMinor)
	case n.Size < 0 || n.Size > maxFileSize:
		return fmt.Errorf("size %d is beyond the limit of %d bytes", n.Size, int64(maxFileSize))
	}
	return nil
}

// breadthFirst lists every inode once, level by level, and numbers them. It
// leaves each directory's entries in the byte order that lookups rely on.
func breadthFirst(root *node) []*node {
	nodes := []*node{root}
	for i := 0; i < len(nodes); i++ {
		n := nodes[i]
		n.number = uint32(i)
		slices.SortFunc(n.entries, func(a, b entry) int { return strings.Compare(a.name, b.name) })
		for _, e := range n.entries {
			if n.holds(e) {
				nodes = append(nodes, e.node)
			}
		}
	}
	return nodes
}
