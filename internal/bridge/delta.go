package bridge

import (
	"context"
	"io"
	"slices"

	ggcr "github.com/google/go-containerregistry/pkg/v1"
	"github.com/google/go-containerregistry/pkg/v1/partial"
	"github.com/google/go-containerregistry/pkg/v1/types"
	"github.com/opencontainers/go-digest"
	v1 "github.com/opencontainers/image-spec/specs-go/v1"

	"github.com/sheaf/sheaf/internal/delta"
	"github.com/sheaf/sheaf/internal/image"
)

// DeltaIn takes in a delta that is one of go-containerregistry's artifacts.
func DeltaIn(ctx context.Context, artifact ggcr.Image) (*delta.Delta, error) {
	raw, err := artifact.RawManifest()
	if err != nil {
		return nil, err
	}
	manifest, err := delta.ParseManifest(raw)
	if err != nil {
		return nil, err
	}
	return manifest.Load(ctx, blobsOf(artifact))
}

// DeltaOut presents a delta as one of go-containerregistry's artifacts. Its methods
// take no context, so they use ctx.
func DeltaOut(ctx context.Context, d *delta.Delta) ggcr.Image {
	artifact, _ := partial.CompressedToImage(outDelta{ctx, d}) // It never fails.
	return artifact
}

type outDelta struct {
	ctx   context.Context
	delta *delta.Delta
}

func (o outDelta) RawManifest() ([]byte, error) { return slices.Clone(o.delta.Raw), nil }
func (o outDelta) MediaType() (types.MediaType, error) {
	return types.MediaType(o.delta.Descriptor.MediaType), nil
}

func (o outDelta) RawConfigFile() ([]byte, error) {
	raw, err := image.ReadBlob(o.ctx, o.delta.Content, o.delta.Blobs()[0], image.MaxConfigSize)
	return raw, Public(err)
}

func (o outDelta) LayerByDigest(h ggcr.Hash) (partial.CompressedLayer, error) {
	for _, desc := range o.delta.Blobs() {
		if hashOf(desc.Digest) == h {
			return outBlob{o, desc}, nil
		}
	}
	return nil, Public(image.NoBlob(digest.Digest(h.String())))
}

type outBlob struct {
	of   outDelta
	desc v1.Descriptor
}

func (b outBlob) Digest() (ggcr.Hash, error) { return hashOf(b.desc.Digest), nil }
func (b outBlob) Size() (int64, error)       { return b.desc.Size, nil }
func (b outBlob) MediaType() (types.MediaType, error) {
	return types.MediaType(b.desc.MediaType), nil
}

func (b outBlob) Compressed() (io.ReadCloser, error) {
	return Reader(image.OpenBlob(b.of.ctx, b.of.delta.Content, b.desc))
}
