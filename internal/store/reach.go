package store

import (
	"context"
	"fmt"

	"github.com/opencontainers/go-digest"

	"github.com/sheaf/sheaf/internal/image"
	"github.com/sheaf/sheaf/internal/pool"
)

// essentialBlobs lists the blobs of an image that nothing else in the store can
// stand in for: all but the compressed layers.
func (s *Store) essentialBlobs(ctx context.Context, img *image.Image) ([]digest.Digest, error) {
	blobs := []digest.Digest{img.Digest(), img.ID()}
	for _, desc := range img.Loose {
		blobs = append(blobs, desc.Digest)
	}
	attached, err := s.attachmentBlobs(ctx, img)
	if err != nil {
		return nil, fmt.Errorf("read the attachments of %s: %w", img, err)
	}
	return append(blobs, attached...), nil
}

// streamsOf lists the streams that an image has in the pool.
func streamsOf(img *image.Image) []pool.Stream {
	streams := []pool.Stream{pool.ManifestStream(img.Digest()), pool.ConfigStream(img.ID())}
	for _, l := range img.DistinctLayers() {
		streams = append(streams, pool.LayerStream(l.DiffID))
	}
	return streams
}
