//go:build !cgo || exclude_graphdriver_btrfs

package podman

import (
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"

	"go.podman.io/storage"

	"github.com/sheaf/sheaf/internal/image"
)

// OpenLayer replays the tar stream of a layer that any image in the storage has,
// or fails with image.ErrNoBlob. The stream is not verified.
func OpenLayer(ctx context.Context, loc Location, l image.Layer) (io.ReadCloser, error) {
	s, err := openExisting(ctx, loc)
	if err != nil {
		return nil, err
	}
	layers, err := await(ctx, s.root, func() ([]storage.Layer, error) { return s.LayersByUncompressedDigest(l.DiffID) })
	if err != nil || len(layers) == 0 {
		return nil, errors.Join(image.NoBlob(l.Digest), s.Close())
	}
	tar, err := s.replay(ctx, layers[0].ID)
	if err != nil {
		return nil, errors.Join(err, s.Close())
	}
	return image.ReadCloser(tar, tar, s), nil
}

// CheckReadable says why a storage cannot be opened, or returns nil.
func CheckReadable(ctx context.Context, loc Location) error {
	s, err := openExisting(ctx, loc)
	if err != nil {
		return err
	}
	return s.Close()
}

func openExisting(ctx context.Context, loc Location) (*session, error) {
	opts, err := options(loc)
	if err != nil {
		return nil, err
	}
	// The library would make a store where there is none.
	if _, err := os.Stat(opts.GraphRoot + "/storage.lock"); errors.Is(err, fs.ErrNotExist) {
		return nil, fmt.Errorf("%s is not a containers-storage", opts.GraphRoot)
	}
	return open(ctx, loc)
}
