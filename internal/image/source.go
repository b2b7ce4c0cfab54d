package image

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"os"

	"github.com/opencontainers/go-digest"
	v1 "github.com/opencontainers/image-spec/specs-go/v1"

	"github.com/sheaf/sheaf/internal/format/compression"
	"github.com/sheaf/sheaf/internal/progress"
	"github.com/sheaf/sheaf/internal/tree"
)

// ErrNoBlob says that a source does not have a blob or layer.
var ErrNoBlob = errors.New("missing")

// NoBlob returns the error, wrapping ErrNoBlob, for a blob that is not there.
func NoBlob(d digest.Digest) error { return fmt.Errorf("blob %s is %w", Short(d), ErrNoBlob) }

// BlobSource gives blobs by their digests. It need not verify them.
type BlobSource interface {
	// Blob opens a blob, or fails with ErrNoBlob. The size may be UnknownSize.
	Blob(ctx context.Context, desc v1.Descriptor) (io.ReadCloser, error)
}

// Source is every way to get at an image's bytes. It need not verify them. Only
// the BlobSource is required. All are called concurrently, and in any order.
type Source struct {
	BlobSource
	// Resume opens a blob at an offset. A source that has it is worth not reading
	// twice, so the store keeps what it has got from one across failures and runs.
	Resume func(ctx context.Context, desc v1.Descriptor, offset int64) (io.ReadCloser, error)
	// Reject says that a blob's bytes were wrong, and reports whether opening it
	// again gives another copy, as from the registry behind a mirror.
	Reject func(ctx context.Context, blob digest.Digest) bool
	// Tar opens a layer uncompressed, without its blob, or fails with ErrNoBlob.
	Tar func(ctx context.Context, layer Layer) (io.ReadCloser, error)
	// Parse opens a layer's parse, which turns its tar stream back into its blob,
	// or fails with ErrNoBlob.
	Parse func(ctx context.Context, layer Layer) (io.ReadCloser, error)
	// Explain looks for the cause when a layer's tar stream fails or comes out
	// wrong, and returns a better error.
	Explain func(ctx context.Context, layer Layer, err error) error
	// File opens the file at a tree path in a layer, so that the pool can compare
	// it with the tar stream and share its extents. An error only means a copy.
	File func(layer Layer, path string) (*os.File, error)
	// Tree merges the image's layers without unpacking, or fails with ErrNoBlob.
	Tree func(ctx context.Context, img *Image) (*tree.Tree, error)
}

// BlobFunc is a function as a BlobSource.
type BlobFunc func(ctx context.Context, desc v1.Descriptor) (io.ReadCloser, error)

// Blob implements BlobSource.
func (f BlobFunc) Blob(ctx context.Context, desc v1.Descriptor) (io.ReadCloser, error) {
	return f(ctx, desc)
}

// FirstOf takes each blob from the first source that has it.
type FirstOf []BlobSource

// Blob implements BlobSource. If none has the blob, the error is the last one's.
func (sources FirstOf) Blob(ctx context.Context, desc v1.Descriptor) (r io.ReadCloser, err error) {
	for _, src := range sources {
		if r, err = src.Blob(ctx, desc); !errors.Is(err, ErrNoBlob) {
			break
		}
	}
	return r, err
}

// Bodies is a BlobSource over files, or parts of files.
type Bodies map[digest.Digest]tree.Body

// Blob implements BlobSource.
func (b Bodies) Blob(_ context.Context, desc v1.Descriptor) (io.ReadCloser, error) {
	body, ok := b[desc.Digest]
	if !ok {
		return nil, NoBlob(desc.Digest)
	}
	return body.Open()
}

// Blobs is a BlobSource in memory.
type Blobs map[digest.Digest][]byte

// Add stores data and describes it.
func (b Blobs) Add(mediaType string, data []byte) v1.Descriptor {
	desc := Describe(mediaType, data)
	b[desc.Digest] = data
	return desc
}

// Blob implements BlobSource.
func (b Blobs) Blob(_ context.Context, desc v1.Descriptor) (io.ReadCloser, error) {
	data, ok := b[desc.Digest]
	if !ok {
		return nil, NoBlob(desc.Digest)
	}
	return io.NopCloser(bytes.NewReader(data)), nil
}

// Describe returns the descriptor of data.
func Describe(mediaType string, data []byte) v1.Descriptor {
	return v1.Descriptor{MediaType: mediaType, Digest: digest.FromBytes(data), Size: int64(len(data))}
}

// OpenBlob opens a blob that is verified as it is read: only a reader that
// reaches io.EOF has had the right bytes.
func OpenBlob(ctx context.Context, src BlobSource, desc v1.Descriptor) (io.ReadCloser, error) {
	if err := CheckDigest(desc.Digest); err != nil {
		return nil, err
	}
	r, err := src.Blob(ctx, desc)
	if err != nil {
		return nil, err
	}
	return ReadCloser(VerifyBlob(progress.Reader(ctx, nil, r), desc), r), nil
}

// ReadBlob returns a verified blob of at most limit bytes.
func ReadBlob(ctx context.Context, src BlobSource, desc v1.Descriptor, limit int64) ([]byte, error) {
	tooLarge := fmt.Errorf("blob %s exceeds the limit of %d MiB", Short(desc.Digest), limit>>20)
	if desc.Size > limit {
		return nil, tooLarge
	}
	r, err := OpenBlob(ctx, src, desc)
	if err != nil {
		return nil, err
	}
	defer r.Close()
	data, err := io.ReadAll(io.LimitReader(r, limit+1))
	if err == nil && int64(len(data)) > limit {
		return nil, tooLarge
	}
	return data, err
}

// OpenTar opens a layer's tar stream, verified against its diff_id as it is
// read: only a reader that reaches io.EOF has had the right bytes.
func (img *Image) OpenTar(ctx context.Context, layer Layer) (io.ReadCloser, error) {
	stream, err := img.Source.UnverifiedTar(ctx, layer)
	if err != nil {
		return nil, err
	}
	r := VerifyTar(progress.Reader(ctx, nil, stream), layer)
	if explain := img.Source.Explain; explain != nil {
		r = Explained(r, func(err error) error { return explain(ctx, layer, err) })
	}
	return ReadCloser(r, stream), nil
}

// UnverifiedTar opens a layer's tar stream, directly or through its blob, for a
// source that passes it on to be verified further up.
func (s Source) UnverifiedTar(ctx context.Context, layer Layer) (io.ReadCloser, error) {
	if s.Tar != nil {
		if r, err := s.Tar(ctx, layer); !errors.Is(err, ErrNoBlob) {
			return r, err
		}
	}
	blob, err := OpenBlob(ctx, s, layer.Descriptor)
	if err != nil {
		return nil, err
	}
	plain, _, err := compression.NewReader(blob)
	if err != nil {
		return nil, errors.Join(err, blob.Close())
	}
	return ReadCloser(plain, plain, blob), nil
}
