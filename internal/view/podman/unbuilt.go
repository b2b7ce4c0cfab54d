//go:build cgo && !exclude_graphdriver_btrfs

package podman

import (
	"context"
	"io"

	"github.com/opencontainers/go-digest"

	"github.com/sheaf/sheaf/internal/image"
	"github.com/sheaf/sheaf/internal/view"
)

// Built says whether this program has the storage library.
const Built = false

// OpenImage fails with ErrNotBuilt.
func OpenImage(context.Context, Location, string) (*image.Image, error) { return nil, ErrNotBuilt }

// Root fails with ErrNotBuilt.
func Root(Location) (string, error) { return "", ErrNotBuilt }

// OpenByID fails with ErrNotBuilt.
func OpenByID(context.Context, Location, digest.Digest) (*image.Image, error) {
	return nil, ErrNotBuilt
}

// Import fails with ErrNotBuilt.
func Import(context.Context, Location, *image.Image, []string, image.Scratch) error {
	return ErrNotBuilt
}

// NewView fails with ErrNotBuilt.
func NewView(string, image.Scratch) (view.View, error) { return nil, ErrNotBuilt }

// OpenLayer fails with ErrNotBuilt.
func OpenLayer(context.Context, Location, image.Layer) (io.ReadCloser, error) {
	return nil, ErrNotBuilt
}

// CheckReadable fails with ErrNotBuilt.
func CheckReadable(context.Context, Location) error { return ErrNotBuilt }
