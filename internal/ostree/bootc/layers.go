package bootc

import (
	"path"
	"slices"
	"strings"

	"github.com/sheaf/sheaf/internal/ostree/keyfile"
	"github.com/sheaf/sheaf/internal/tree"
)

// volatile are the directories whose content bootc drops from a layer.
var volatile = []string{"run", "tmp", "proc", "sys", "dev"}

// overlaysRoot reports whether a commit boots with an overlay on /, which lets
// layers add files outside /usr, /etc and /var.
func overlaysRoot(base *tree.Tree) bool {
	text, _ := base.ReadFile("/usr/lib/ostree/prepare-root.conf", keyfile.MaxSize) // without it, there is none
	config, err := keyfile.Parse(text)
	return err == nil && (slices.Contains([]string{"true", "1"}, config.Get("root", "transient")) ||
		slices.Contains([]string{"yes", "true", "1", "maybe", "signed", "verity"}, config.Get("composefs", "enabled")))
}

// committedPath returns where bootc puts a path of an ordinary layer, if anywhere.
func committedPath(p string, anywhere bool) (string, bool) {
	switch top, below, _ := strings.Cut(p, "/"); {
	case top == "etc":
		return "usr/" + p, true
	case slices.Contains(volatile, top):
		return p, below == ""
	case strings.HasPrefix(p, "sysroot/ostree/repo/"):
		return p, false
	default:
		return p, anywhere || top == "" || top == "usr" || top == "var"
	}
}

// filter returns the last of layers as bootc commits it. A commit stands alone,
// so each hardlink becomes the file that it names.
func filter(layers []tree.Layer, anywhere bool) (tree.Layer, error) {
	layer := layers[len(layers)-1]
	kept := tree.Layer{Name: layer.Name}
	own := map[string]*tree.Inode{}
	var merged *tree.Tree // only for a link to a lower layer, which is rare
	for _, e := range layer.Entries {
		if e.Kind == tree.Hardlink {
			e = tree.Entry{Kind: tree.Add, Path: e.Path, Inode: own[e.Link]}
			if e.Inode == nil && merged == nil {
				var err error
				if merged, err = tree.Merge(layers); err != nil {
					return kept, err
				}
			}
			if e.Inode == nil {
				e.Inode = merged.Lookup(e.Path)
			}
			if e.Inode == nil { // a later entry has replaced its directory
				continue
			}
		}
		if e.Kind == tree.Add {
			own[e.Path] = e.Inode
		}
		if at, ok := committedPath(e.Path, anywhere); ok {
			e.Path = at
			kept.Entries = append(kept.Entries, e)
		}
	}
	return kept, nil
}

// treeOf returns one layer with its whiteouts as the empty files that they are in
// a tar, which ostree acts on when it checks one commit out over another.
func treeOf(layer tree.Layer) (*tree.Tree, error) {
	marker := &tree.Inode{Mode: tree.Regular | 0o644, Body: tree.Inline{}}
	layer.Entries = slices.Clone(layer.Entries)
	for i, e := range layer.Entries {
		switch dir, name := path.Split(e.Path); e.Kind {
		case tree.Whiteout:
			layer.Entries[i] = tree.Entry{Path: dir + ".wh." + name, Inode: marker}
		case tree.Opaque:
			layer.Entries[i] = tree.Entry{Path: path.Join(e.Path, ".wh..wh..opq"), Inode: marker}
		}
	}
	return tree.Merge([]tree.Layer{layer})
}

// layerOf is a layer that adds all of t.
func layerOf(t *tree.Tree) (layer tree.Layer) {
	for p, n := range t.Walk() {
		layer.Entries = append(layer.Entries, tree.Entry{Path: p, Inode: n})
	}
	return layer
}
