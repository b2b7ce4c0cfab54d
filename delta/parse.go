package delta

import (
	"context"
	"errors"
	"io"

	v1 "github.com/google/go-containerregistry/pkg/v1"
	"github.com/opencontainers/go-digest"
	ocispec "github.com/opencontainers/image-spec/specs-go/v1"

	"github.com/sheaf/sheaf/internal/bridge"
	"github.com/sheaf/sheaf/internal/format/layerparse"
	"github.com/sheaf/sheaf/internal/image"
)

// ParseLayer writes a compressed layer's parse: the small blob with which
// [RestoreLayer] turns its tar stream back into the same bytes. For a layer that is
// not gzip or zstd as sheaf knows them, the error is [errors.ErrUnsupported].
func ParseLayer(ctx context.Context, w io.Writer, layer v1.Layer, limits Limits) (err error) {
	defer func() { err = failed("parse layer", err) }()
	h, err := layer.Digest()
	if err != nil {
		return err
	}
	scratch := limits.scratch(ctx)
	blobs := image.BlobFunc(func(context.Context, ocispec.Descriptor) (io.ReadCloser, error) { return layer.Compressed() })
	blob, closer, err := image.OpenRandom(ctx, blobs, ocispec.Descriptor{Digest: digest.Digest(h.String()), Size: image.UnknownSize}, scratch)
	if err != nil {
		return err
	}
	defer closer.Close()
	err = layerparse.Make(ctx, w, blob, layerparse.Options{Jobs: scratch.Workers(), TempDir: scratch.Dir})
	if errors.Is(err, layerparse.ErrUnsupported) {
		return bridge.Mark(err, errors.ErrUnsupported)
	}
	return err
}

// RestoreLayer writes the compressed layer that want describes, from its parse and
// its tar stream. It streams, so w has had the right bytes only if it succeeds.
func RestoreLayer(ctx context.Context, w io.Writer, want v1.Descriptor, parse, tar io.Reader, limits Limits) error {
	restored := image.Pipe(ctx, func(ctx context.Context, w io.Writer) error {
		return layerparse.Restore(ctx, w, parse, tar, layerparse.Options{Jobs: limits.scratch(ctx).Workers()})
	})
	defer restored.Close()
	_, err := io.Copy(w, image.VerifyBlob(restored, ocispec.Descriptor{Digest: digest.Digest(want.Digest.String()), Size: want.Size}))
	return failed("restore layer", err)
}
