package transfer

import (
	"context"
	"errors"
	"io"

	"github.com/opencontainers/go-digest"
	v1 "github.com/opencontainers/image-spec/specs-go/v1"

	"github.com/sheaf/sheaf/internal/image"
	"github.com/sheaf/sheaf/internal/image/registry"
)

// firstSource takes each blob from the first source that has it.
type firstSource []image.Source

func (sources firstSource) Blob(ctx context.Context, desc v1.Descriptor) (r io.ReadCloser, err error) {
	for _, src := range sources {
		if r, err = src.Blob(ctx, desc); !errors.Is(err, image.ErrNoBlob) {
			break
		}
	}
	return r, err
}

// tarsAndBlobs has its layers' tar streams from one place and blobs from another.
type tarsAndBlobs struct {
	image.Source
	image.TarSource
}

// A routeSource has only some of an image's blobs, so that the store asks for
// the tar streams of the other layers.
type routeSource struct {
	image.TarSource
	remote *registry.Remote
	// whole are the blobs to download as they are.
	whole map[digest.Digest]bool
	// loose says where the other loose blobs come from.
	loose map[digest.Digest]image.Source
}

func (s routeSource) Blob(ctx context.Context, desc v1.Descriptor) (io.ReadCloser, error) {
	return s.BlobFrom(ctx, desc, 0)
}

func (s routeSource) BlobFrom(ctx context.Context, desc v1.Descriptor, offset int64) (io.ReadCloser, error) {
	if s.whole[desc.Digest] {
		return s.remote.BlobFrom(ctx, desc, offset)
	}
	src, ok := s.loose[desc.Digest]
	if !ok {
		return nil, image.NoBlob(desc.Digest)
	}
	r, err := src.Blob(ctx, desc)
	if err != nil {
		return nil, err
	}
	if _, err := io.CopyN(io.Discard, r, offset); err != nil {
		return nil, errors.Join(err, r.Close())
	}
	return r, nil
}
