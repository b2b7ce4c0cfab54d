package transfer

import (
	"context"
	"slices"

	"github.com/opencontainers/go-digest"
	v1 "github.com/opencontainers/image-spec/specs-go/v1"

	"github.com/sheaf/sheaf/internal/delta"
	"github.com/sheaf/sheaf/internal/image"
)

// splitPayloads returns the blobs that a chain downloads for itself, and apart
// from them those that its last delta carries unchanged. Those are the image's
// own, and are fetched like any other of its blobs.
func splitPayloads(img *image.Image, hops []hop) (queued []v1.Descriptor, whole map[digest.Digest]bool) {
	whole = map[digest.Digest]bool{}
	for i, h := range hops {
		for _, payload := range h.payloads {
			if i == len(hops)-1 && slices.ContainsFunc(blobsOf(img), func(d v1.Descriptor) bool { return d.Digest == payload.Digest }) {
				whole[payload.Digest] = true
			} else {
				queued = append(queued, payload)
			}
		}
	}
	return queued, whole
}

// loadChain checks the metadata of every delta, before the first payload is paid
// for. If it fails, it returns the hop at which it did.
func loadChain(ctx context.Context, img *image.Image, hops []hop, blobs image.BlobSource) (deltas []*delta.Delta, failed hop, err error) {
	known := image.Blobs{img.Digest(): img.RawManifest, img.ID(): img.RawConfig}
	deltas = make([]*delta.Delta, len(hops))
	for i, h := range hops {
		if deltas[i], err = h.Load(ctx, image.FirstOf{known, blobs}); err != nil {
			return nil, h, err
		}
	}
	return deltas, hop{}, nil
}
