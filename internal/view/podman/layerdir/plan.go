// Package layerdir owns the form that a layer has in containers-storage: a
// directory for overlayfs to stack, and the tar-split data that turns it back
// into the layer's exact tar. Stacked, the directories show what tree.Merge does.
package layerdir

import (
	"path"
	"slices"
	"strings"
	"time"

	"github.com/sheaf/sheaf/internal/tree"
)

// Dialect is the kind of overlayfs mount that the directories are made for.
type Dialect int

// The dialects.
const (
	Rootful  Dialect = iota
	Rootless         // in a user namespace: no devices, and no trusted xattrs
)

func (d Dialect) overlayPrefix() string {
	if d == Rootless {
		return "user.overlay."
	}
	return "trusted.overlay."
}

// Plan is the directory of one layer.
type Plan struct {
	// Tree is its exact content, with whiteouts and opaque marks as overlayfs has them.
	Tree *tree.Tree
	// files lists the regular files that the tar has under each path, in order.
	files map[string][]*tree.Inode
	// sources maps Tree's files that are not directories to the layers' own.
	sources map[*tree.Inode]*tree.Inode
}

// Plans returns the plan of each of an image's layers, lowest first. A plan
// depends on the layers below it, but not on those above.
func Plans(layers []tree.Layer, dialect Dialect) ([]*Plan, error) {
	stack := tree.NewStack()
	plans := make([]*Plan, len(layers))
	for i, layer := range layers {
		covered := coveredPaths(stack.Tree(), layer)
		if err := stack.Push(layer); err != nil {
			return nil, err
		}
		plans[i] = newPlanner(stack.Tree(), dialect).plan(layer, covered)
	}
	return plans, nil
}

// coveredPaths lists what layer hides of lower. Whiteouts of files that do not
// exist are left out: overlayfs would list them as broken entries.
func coveredPaths(lower *tree.Tree, layer tree.Layer) []string {
	var covers []string
	for _, e := range layer.Entries {
		old := lower.Lookup(e.Path)
		switch {
		case old == nil, e.Kind == tree.Add && e.Inode.IsDir():
		case e.Path == "": // overlayfs ignores an opaque root
			covers = append(covers, old.Names()...)
		default:
			covers = append(covers, e.Path)
		}
	}
	// Parents first, since nothing below an opaque directory needs hiding.
	slices.Sort(covers)
	return covers
}

type planner struct {
	*Plan
	merged  *tree.Tree // with this layer applied
	dialect Dialect
	copies  map[*tree.Inode]*tree.Inode
	opaque  map[*tree.Inode]bool
}

func newPlanner(merged *tree.Tree, dialect Dialect) *planner {
	p := &planner{merged: merged, dialect: dialect, copies: map[*tree.Inode]*tree.Inode{}, opaque: map[*tree.Inode]bool{}}
	p.Plan = &Plan{files: map[string][]*tree.Inode{}, sources: map[*tree.Inode]*tree.Inode{}}
	p.Tree = &tree.Tree{Root: p.copyOf(merged.Root)}
	return p
}

func (p *planner) plan(layer tree.Layer, covered []string) *Plan {
	for _, e := range layer.Entries {
		p.raise(e.Path)
		if e.Kind == tree.Add && e.Inode.IsRegular() {
			p.files[e.Path] = append(p.files[e.Path], e.Inode)
		}
	}
	for _, c := range covered {
		p.hide(c)
	}
	return p.Plan
}

// raise brings as much of a path as the merged tree has into the plan. So a
// directory that the tar only implies keeps the metadata that it had, and a
// hardlink to a file of a lower layer gets that file.
func (p *planner) raise(name string) {
	from, to := p.merged.Root, p.Tree.Root
	for step := range strings.SplitSeq(name, "/") {
		if from = from.Children[step]; from == nil {
			return
		}
		if to.Children[step] == nil {
			if kind := from.Mode.Type(); p.dialect == Rootless && (kind == tree.Char || kind == tree.Block) {
				return
			}
			to.Children[step] = p.copyOf(from)
		}
		to = to.Children[step]
	}
}

func (p *planner) copyOf(n *tree.Inode) *tree.Inode {
	if c := p.copies[n]; c != nil {
		return c
	}
	c := *n
	c.Xattrs = p.dialect.storable(n)
	if n.IsDir() {
		c.Children = map[string]*tree.Inode{}
	} else {
		p.copies[n], p.sources[&c] = &c, n
	}
	return &c
}

func (p *planner) hide(covered string) {
	parents, name := path.Split(covered)
	dir := p.Tree.Root
	for step := range strings.FieldsFuncSeq(parents, func(r rune) bool { return r == '/' }) {
		if dir = dir.Children[step]; dir == nil || !dir.IsDir() || p.opaque[dir] {
			return
		}
	}
	switch n := dir.Children[name]; {
	case n == nil:
		dir.Children[name] = &tree.Inode{Mode: tree.Char, Mtime: time.Unix(0, 0)}
	case n.IsDir() && !p.opaque[n]:
		p.opaque[n] = true
		n.Xattrs = append(n.Xattrs, tree.Xattr{Name: p.dialect.overlayPrefix() + "opaque", Value: "y"})
	}
}
