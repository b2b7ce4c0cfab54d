package bootc

import (
	"cmp"
	"fmt"
	"slices"
	"strings"

	"github.com/opencontainers/go-digest"

	"github.com/sheaf/sheaf/internal/format/gvariant"
	"github.com/sheaf/sheaf/internal/image"
	"github.com/sheaf/sheaf/internal/ostree/object"
	"github.com/sheaf/sheaf/internal/ostree/repo"
	"github.com/sheaf/sheaf/internal/tree"
)

const (
	// finalDiffID is the label that names the last layer that ostree wrote.
	finalDiffID = "ostree.final-diffid"
	// objectsDir is where those layers have their repository's objects.
	objectsDir = "sysroot/ostree/repo/objects/"
)

// OstreeLayers counts the layers that ostree wrote, which come first. The label
// outlives them when an image is squashed, and then there are none.
func OstreeLayers(img *image.Image) int {
	return slices.Index(img.Config.RootFS.DiffIDs, digest.Digest(img.Config.Config.Labels[finalDiffID])) + 1
}

// Base is the commit that an image chunked by ostree was made of.
type Base struct {
	object.Commit
	Raw      []byte
	Detached object.Metadata // its signatures
}

// chunks reads the repository in an image's ostree layers. It alone has the
// files' SELinux labels: the tar headers leave them out.
type chunks struct {
	merged *tree.Tree
	files  map[object.Checksum]*tree.Inode
	// names is how many more a commit may have. The layers spell out each, so this
	// stops directories that multiply by sharing their dirtrees.
	names int
}

func malformed(format string, args ...any) error {
	return fmt.Errorf("%w: its ostree layers are malformed: %w", repo.ErrUnstorable, fmt.Errorf(format, args...))
}

// readChunks returns the commit, and a tree for each layer: the commit's for the
// first, and for each other a flat directory of its objects.
func readChunks(layers []tree.Layer) (*Base, []*tree.Tree, error) {
	merged, err := tree.Merge(layers)
	if err != nil {
		return nil, nil, err
	}
	c := chunks{merged: merged, files: map[object.Checksum]*tree.Inode{}}
	for _, layer := range layers {
		c.names += 2 * len(layer.Entries)
	}
	base, err := c.base(layers[0])
	if err != nil {
		return nil, nil, err
	}
	root, err := c.dir(base.Root, 0)
	if err != nil {
		return nil, nil, err
	}
	trees := []*tree.Tree{{Root: root}}
	for _, layer := range layers[1:] {
		flat := tree.NewDir()
		for _, sum := range objectsIn(layer, object.TypeFile) {
			if flat.Children[sum.String()], err = c.file(sum); err != nil {
				return nil, nil, err
			}
		}
		trees = append(trees, &tree.Tree{Root: flat})
	}
	return base, trees, nil
}

func objectsIn(layer tree.Layer, typ object.Type) (sums []object.Checksum) {
	for _, e := range layer.Entries {
		if stored, ok := strings.CutPrefix(e.Path, objectsDir); ok {
			if name, ok := object.ParseName(strings.Replace(stored, "/", "", 1)); ok && name.Type == typ {
				sums = append(sums, name.Checksum)
			}
		}
	}
	return sums
}

func (c *chunks) lookup(name object.Name, suffix string) *tree.Inode {
	return c.merged.Lookup(objectsDir + name.Path(false) + suffix)
}

// decode reads n, which is the object of that name or holds its xattrs.
func decode[T any](n *tree.Inode, name object.Name, parse func([]byte) (T, error)) (value T, err error) {
	if n == nil || !n.IsRegular() || n.Size() > object.MaxMetadataSize {
		return value, malformed("they lack object %s", name)
	}
	data, err := tree.ReadAll(n.Body)
	if err != nil {
		return value, err
	}
	if value, err = parse(data); err != nil {
		return value, malformed("object %s: %w", name, err)
	}
	return value, nil
}

func (c *chunks) base(first tree.Layer) (*Base, error) {
	commits := objectsIn(first, object.TypeCommit)
	if len(commits) != 1 {
		return nil, malformed("the first has %d commits", len(commits))
	}
	name, detached := commits[0].As(object.TypeCommit), commits[0].As(object.TypeCommitMeta)
	base, err := decode(c.lookup(name, ""), name, func(data []byte) (*Base, error) {
		commit, err := object.DecodeCommit(data)
		return &Base{Commit: commit, Raw: data}, cmp.Or(err, name.Verify(object.Sum(data)))
	})
	if n := c.lookup(detached, ""); err == nil && n != nil {
		base.Detached, err = decode(n, detached, object.DecodeMetadata)
	}
	return base, err
}

func (c *chunks) dir(d object.Dir, depth int) (*tree.Inode, error) {
	meta, listing := d.Meta.As(object.TypeDirMeta), d.Tree.As(object.TypeDirTree)
	attrs, err := decode(c.lookup(meta, ""), meta, object.DecodeDirMeta)
	if err != nil {
		return nil, err
	}
	list, err := decode(c.lookup(listing, ""), listing, object.DecodeDirTree)
	if err != nil {
		return nil, err
	}
	c.names -= len(list.Files) + len(list.Dirs)
	if c.names < 0 || depth > object.MaxDepth {
		return nil, malformed("their commit is too deep, or has more files than they do")
	}
	dir := tree.NewDir()
	dir.Mode, dir.UID, dir.GID, dir.Xattrs = tree.Mode(attrs.Mode), attrs.UID, attrs.GID, treeXattrs(attrs.Xattrs)
	for _, file := range list.Files {
		if dir.Children[file.Name], err = c.file(file.Checksum); err != nil {
			return nil, err
		}
	}
	for _, sub := range list.Dirs {
		if dir.Children[sub.Name], err = c.dir(sub.Dir, depth+1); err != nil {
			return nil, err
		}
	}
	return dir, nil
}

// file returns a content object with the xattrs that are kept beside it.
func (c *chunks) file(sum object.Checksum) (*tree.Inode, error) {
	if n := c.files[sum]; n != nil {
		return n, nil
	}
	name := sum.As(object.TypeFile)
	stored := c.lookup(name, "")
	if stored == nil || stored.IsDir() {
		return nil, malformed("they lack object %s", name)
	}
	// The second name is that of the first version of the format.
	xattrs, err := decode(cmp.Or(c.lookup(name, "-xattrs-link"), c.lookup(name, ".xattrs")), name, decodeXattrs)
	if err != nil {
		return nil, err
	}
	n := *stored
	n.Xattrs, c.files[sum] = xattrs, &n
	return &n, nil
}

func decodeXattrs(data []byte) ([]tree.Xattr, error) {
	list, err := gvariant.Decode(object.XattrsType, data)
	if err != nil {
		return nil, err
	}
	attrs, err := object.AttrsOf(object.Attrs{}.Owner(), list)
	return treeXattrs(attrs.Xattrs), err
}
