package bridge

import (
	"context"
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"

	ggcr "github.com/google/go-containerregistry/pkg/v1"
	"github.com/google/go-containerregistry/pkg/v1/partial"
	"github.com/google/go-containerregistry/pkg/v1/types"
	"github.com/opencontainers/go-digest"
	v1 "github.com/opencontainers/image-spec/specs-go/v1"

	"github.com/sheaf/sheaf/internal/delta"
	"github.com/sheaf/sheaf/internal/image"
)

// Out presents an image as go-containerregistry's. Its methods take no context,
// so they use ctx.
func Out(ctx context.Context, img *image.Image, scratch image.Scratch) ggcr.Image {
	out := &outImage{ctx: ctx, img: img, scratch: scratch}
	out.Image, _ = partial.CompressedToImage(documents{out}) // It never fails.
	return out
}

// outImage leaves to the library what follows from the manifest and the config.
// The layers are its own, since the library would get each tar from its blob.
type outImage struct {
	ggcr.Image
	ctx     context.Context
	img     *image.Image
	scratch image.Scratch
}

type documents struct{ out *outImage }

func (d documents) RawManifest() ([]byte, error)   { return slices.Clone(d.out.img.RawManifest), nil }
func (d documents) RawConfigFile() ([]byte, error) { return slices.Clone(d.out.img.RawConfig), nil }
func (d documents) MediaType() (types.MediaType, error) {
	return types.MediaType(d.out.img.Descriptor.MediaType), nil
}
func (d documents) LayerByDigest(h ggcr.Hash) (partial.CompressedLayer, error) {
	return d.out.LayerByDigest(h)
}

func (o *outImage) Layers() ([]ggcr.Layer, error) {
	layers := make([]ggcr.Layer, len(o.img.Layers))
	for i, l := range o.img.Layers {
		layers[i] = outLayer{o, l}
	}
	return layers, nil
}

func (o *outImage) LayerByDigest(h ggcr.Hash) (ggcr.Layer, error) {
	if h.String() == string(o.img.ID()) {
		return partial.ConfigLayer(o)
	}
	return o.find(h, func(l image.Layer) digest.Digest { return l.Digest })
}

func (o *outImage) LayerByDiffID(h ggcr.Hash) (ggcr.Layer, error) {
	return o.find(h, func(l image.Layer) digest.Digest { return l.DiffID })
}

func (o *outImage) find(h ggcr.Hash, key func(image.Layer) digest.Digest) (ggcr.Layer, error) {
	for _, l := range o.img.Layers {
		if string(key(l)) == h.String() {
			return outLayer{o, l}, nil
		}
	}
	return nil, Public(image.NoBlob(digest.Digest(h.String())))
}

type outLayer struct {
	of    *outImage
	layer image.Layer
}

func (l outLayer) Digest() (ggcr.Hash, error) { return ggcr.NewHash(string(l.layer.Digest)) }
func (l outLayer) DiffID() (ggcr.Hash, error) { return ggcr.NewHash(string(l.layer.DiffID)) }
func (l outLayer) Size() (int64, error)       { return l.layer.Size, nil }
func (l outLayer) MediaType() (types.MediaType, error) {
	return types.MediaType(l.layer.MediaType), nil
}

func (l outLayer) Uncompressed() (io.ReadCloser, error) {
	return Reader(l.of.img.OpenTar(l.of.ctx, l.layer))
}

func (l outLayer) Compressed() (io.ReadCloser, error) {
	blob, err := image.OpenBlob(l.of.ctx, l.of.img.Source, l.layer.Descriptor)
	if !errors.Is(err, image.ErrNoBlob) {
		return Reader(blob, err)
	}
	return Reader(image.Pipe(l.of.ctx, func(ctx context.Context, w io.Writer) error {
		err := l.of.img.Restore(ctx, w, l.layer, l.of.scratch.Workers())
		if errors.Is(err, image.ErrNoBlob) {
			return fmt.Errorf("layer %s: %w", l.layer, delta.ErrNotExact)
		}
		return err
	}), nil)
}

// In takes in one of go-containerregistry's images. One that Out made keeps its
// signatures and its short cuts. Closing the result leaves the original open.
func In(img ggcr.Image) (*image.Image, error) {
	if own := behind(img); own != nil {
		return own.Borrow(), nil
	}
	if img == nil {
		return nil, errors.New("there is no image")
	}
	manifest, err := img.RawManifest()
	if err != nil {
		return nil, err
	}
	config, err := img.RawConfigFile()
	if err != nil {
		return nil, err
	}
	return image.New(manifest, config, image.Source{
		BlobSource: blobsOf(img),
		Tar: func(_ context.Context, l image.Layer) (io.ReadCloser, error) {
			layer, err := img.LayerByDiffID(hashOf(l.DiffID))
			if err != nil {
				return nil, err
			}
			return layer.Uncompressed()
		},
	})
}

// behind returns the internal image that [Out] wrapped as img, or nil if img came from elsewhere.
func behind(img ggcr.Image) *image.Image {
	if closable, ok := img.(*Closable); ok {
		img = closable.Image
	}
	if own, ok := img.(*outImage); ok {
		return own.img
	}
	return nil
}

// ArchiveOf returns the path of the archive that sheaf reads img from, or "".
func ArchiveOf(img ggcr.Image) string {
	if own := behind(img); own != nil && (own.Transport == image.OCIArchive || own.Transport == image.DockerArchive) {
		return image.ParseRef(own.Origin).Location
	}
	return ""
}

// blobsOf gives the blobs of an image or an artifact.
func blobsOf(img ggcr.Image) image.BlobSource {
	return image.BlobFunc(func(_ context.Context, desc v1.Descriptor) (io.ReadCloser, error) {
		layer, err := img.LayerByDigest(hashOf(desc.Digest))
		if err != nil {
			return nil, fmt.Errorf("%w: %w", image.NoBlob(desc.Digest), err)
		}
		return layer.Compressed()
	})
}

func hashOf(d digest.Digest) ggcr.Hash {
	algorithm, hex, _ := strings.Cut(string(d), ":")
	return ggcr.Hash{Algorithm: algorithm, Hex: hex}
}

// Closable is an image that holds files or locks until it is closed.
type Closable struct {
	ggcr.Image
	io.Closer
}
