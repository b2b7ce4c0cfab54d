package bootc

import (
	"errors"
	"fmt"
	"path"

	"github.com/opencontainers/go-digest"

	"github.com/sheaf/sheaf/internal/format/selinux"
	"github.com/sheaf/sheaf/internal/image"
	"github.com/sheaf/sheaf/internal/ostree/repo"
	"github.com/sheaf/sheaf/internal/tree"
	"github.com/sheaf/sheaf/internal/tree/label"
)

// SELinuxConfig is the file of a commit that says which policy labels it.
const SELinuxConfig = "usr/etc/selinux/config"

// Arranged is an image as the commits that bootc would make of it.
type Arranged struct {
	// Deployment is the whole image.
	*Deployment
	// Layers has a tree for each layer, from which bootc merges the next image
	// that shares it.
	Layers []*tree.Tree
	// Base is nil unless ostree chunked the image. It is then the first layer's commit.
	Base *Base
	// Labelled says that the image has labels, or a file that chooses a policy.
	Labelled bool
}

// Arrange takes an image's merged tree and the entries of its layers by diff_id,
// and changes neither.
func Arrange(img *image.Image, merged *tree.Tree, entries map[digest.Digest][]tree.Entry) (a *Arranged, err error) {
	var layers []tree.Layer
	for _, diffID := range img.Config.RootFS.DiffIDs {
		layers = append(layers, tree.Layer{Name: image.Short(diffID), Entries: entries[diffID]})
	}
	a = &Arranged{}
	chunked, anywhere := OstreeLayers(img), true
	var stack []tree.Layer
	if chunked > 0 {
		if a.Base, a.Layers, err = readChunks(layers[:chunked]); err != nil {
			return nil, err
		}
		stack, anywhere = []tree.Layer{layerOf(a.Layers[0])}, overlaysRoot(a.Layers[0])
	}
	for i := chunked; i < len(layers); i++ {
		layer, err := filter(layers[:i+1], anywhere)
		if err != nil {
			return nil, err
		}
		alone, err := treeOf(layer)
		if err != nil {
			return nil, err
		}
		stack, a.Layers = append(stack, layer), append(a.Layers, alone)
	}
	if chunked > 0 {
		if merged, err = tree.Merge(stack); err != nil {
			return nil, err
		}
	}
	if a.Deployment, err = Deployable(merged); err != nil {
		return nil, err
	}
	a.Labelled = chunked > 0 || a.Tree.Lookup(SELinuxConfig) != nil
	if a.Labelled {
		dropLitter(a.Tree, chunked == 0)
	}
	if a.Labelled && chunked < len(layers) {
		err = a.relabel(a.Layers[chunked:])
	}
	if errors.Is(err, selinux.ErrMalformed) {
		err = fmt.Errorf("%w: %w", repo.ErrUnstorable, err)
	}
	return a, err
}

// dropLitter removes what container runtimes leave in the images that they build.
func dropLitter(t *tree.Tree, volatileToo bool) {
	for _, name := range []string{"hostname", "resolv.conf"} {
		if n := t.Lookup("usr/etc/" + name); n != nil && n.IsRegular() && n.Size() == 0 {
			delete(t.Lookup("usr/etc").Children, name)
		}
	}
	for _, name := range volatile {
		if dir := t.Lookup(name); dir != nil && volatileToo {
			clear(dir.Children)
		}
	}
}

// relabel labels the whole image and its ordinary layers by the policy that the
// image ends up with, which one of those layers may have changed.
func (a *Arranged) relabel(ordinary []*tree.Tree) error {
	// The policy's own symlinks lead through /etc.
	deployed := a.Tree.Clone()
	restoreEtc(deployed)
	policy, err := label.Load(deployed, selinux.Libselinux)
	if policy == nil {
		return err
	}
	for _, t := range append([]*tree.Tree{a.Tree}, ordinary...) {
		if t.Root, err = labelled(policy, t.Root, "/"); err != nil {
			return err
		}
	}
	return nil
}

// labelledAs has the paths of a commit that take another's label. Policies give
// /proc none, and ostree then gives it that of a mount point.
var labelledAs = map[string]string{"/usr/etc": "/etc", "/proc": "/mnt"}

// labelled returns a labelled copy of n. It keeps no hardlinks, as a commit has none.
func labelled(policy *label.Policy, n *tree.Inode, at string) (*tree.Inode, error) {
	if other, ok := labelledAs[at]; ok {
		at = other
	}
	value, err := policy.Value(at, n.Mode)
	if err != nil {
		return nil, err
	}
	own := *n
	label.Set(&own, value)
	if n.IsDir() {
		own.Children = make(map[string]*tree.Inode, len(n.Children))
	}
	for name, child := range n.Children {
		if own.Children[name], err = labelled(policy, child, path.Join(at, name)); err != nil {
			return nil, err
		}
	}
	return &own, nil
}
