// Package composefs owns the composefs view: for each image, an EROFS image of
// its metadata whose files redirect to the pool's objects. Mounted, that is the
// image's filesystem with nothing copied; and its one fs-verity digest covers
// every name, mode and byte.
//
// In the pool it keeps
//
//	images/DIGEST                 a link to the EROFS image, which is an object
//	images/refs/sheaf/ID.RULES    a link to that, for the image with config digest ID
package composefs

import (
	"context"
	"fmt"

	"github.com/sheaf/sheaf/internal/format/erofs"
	"github.com/sheaf/sheaf/internal/format/fsverity"
	"github.com/sheaf/sheaf/internal/tree"
)

// Built is a composefs image in memory.
type Built struct {
	Bytes  []byte
	Digest fsverity.Digest
	// Tree is what a mount of it shows.
	Tree *tree.Tree
}

// Build makes the composefs image of t. For a tree from the pool it reads no
// file; any other's files are hashed with algorithm.
func Build(ctx context.Context, t *tree.Tree, rules Rules, algorithm fsverity.Algorithm) (*Built, error) {
	t, err := rules.Apply(t)
	if err != nil {
		return nil, err
	}
	hash := fsverity.New(algorithm)
	for path, n := range t.Walk() {
		if _, named := n.Body.(tree.Object); named || n.Size() <= tree.MaxInline {
			continue
		}
		if err := tree.Copy(ctx, hash, n.Body); err != nil {
			return nil, fmt.Errorf("%q: %w", path, err)
		}
		n.Body = unstored{n.Body, hash.Finish()}
	}
	image, err := erofs.Composefs(ctx, t.EROFS(), erofs.Version1)
	if err != nil {
		return nil, err
	}
	_, _ = hash.Write(image)
	return &Built{Bytes: image, Digest: hash.Finish(), Tree: t}, nil
}

// unstored is a body under the name that it would have in a pool.
type unstored struct {
	tree.Body
	digest fsverity.Digest
}

func (u unstored) Digest() fsverity.Digest { return u.digest }
func (u unstored) Path() string            { return "" }
