package build

import (
	"context"
	"errors"

	"github.com/sheaf/sheaf/internal/format/compression"
	"github.com/sheaf/sheaf/internal/image"
)

// Compress returns img with its layers compressed, since builders keep them plain
// and a later push must not change the digest. It takes img over, even if it fails.
func Compress(ctx context.Context, img *image.Image, kind compression.Kind, scratch image.Scratch) (_ *image.Image, err error) {
	if kind == compression.None {
		return img, nil
	}
	if kind == compression.Zstd && img.Descriptor.MediaType == image.MediaTypeDockerManifest { // which has no type for zstd
		if img, err = asOCI(img, nil); err != nil {
			return nil, err
		}
	}
	out, err := img.Compressed(ctx, kind, scratch)
	if err != nil {
		return nil, errors.Join(err, img.Close())
	}
	if out != img {
		out.OnClose(img)
	}
	return out, nil
}
