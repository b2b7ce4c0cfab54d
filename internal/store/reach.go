package store

import (
	"github.com/opencontainers/go-digest"

	"github.com/sheaf/sheaf/internal/image"
	"github.com/sheaf/sheaf/internal/pool"
)

// essentialBlobs lists the blobs of an image that nothing else in the store can
// stand in for: all but the compressed layers.
func essentialBlobs(img *image.Image) []digest.Digest {
	blobs := []digest.Digest{img.Digest(), img.ID()}
	for _, desc := range img.Loose {
		blobs = append(blobs, desc.Digest)
	}
	for _, a := range img.Attachments {
		blobs = append(blobs, a.Descriptor.Digest)
		for d := range a.Blobs {
			blobs = append(blobs, d)
		}
	}
	return blobs
}

// streamsOf lists the streams that an image has in the pool.
func streamsOf(img *image.Image) []pool.Stream {
	streams := []pool.Stream{pool.ManifestStream(img.Digest()), pool.ConfigStream(img.ID())}
	for _, l := range img.DistinctLayers() {
		streams = append(streams, pool.LayerStream(l.DiffID))
	}
	return streams
}
