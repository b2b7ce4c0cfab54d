package transfer

import (
	"context"
	"errors"
	"io"
	"slices"

	"github.com/opencontainers/go-digest"
	v1 "github.com/opencontainers/image-spec/specs-go/v1"

	"github.com/sheaf/sheaf/internal/image"
)

// routeSource is the source of a route that rebuilds layers. It has only the
// blobs in whole, which are downloaded as they are, and the image's loose blobs.
// So the store asks rebuilt for the tar streams of the other layers.
func (p *planner) routeSource(rebuilt image.Source, whole map[digest.Digest]bool) image.Source {
	resume := func(ctx context.Context, desc v1.Descriptor, offset int64) (io.ReadCloser, error) {
		if whole[desc.Digest] {
			return p.remote.BlobFrom(ctx, desc, offset)
		}
		if !slices.ContainsFunc(p.img.Loose, func(d v1.Descriptor) bool { return d.Digest == desc.Digest }) {
			return nil, image.NoBlob(desc.Digest)
		}
		r, err := image.FirstOf{rebuilt, p.remote}.Blob(ctx, desc)
		if err != nil {
			return nil, err
		}
		if _, err := io.CopyN(io.Discard, r, offset); err != nil {
			return nil, errors.Join(err, r.Close())
		}
		return r, nil
	}
	blob := func(ctx context.Context, desc v1.Descriptor) (io.ReadCloser, error) { return resume(ctx, desc, 0) }
	return image.Source{BlobSource: image.BlobFunc(blob), Resume: resume, Reject: p.remote.Reject, Tar: rebuilt.Tar, Explain: rebuilt.Explain}
}
