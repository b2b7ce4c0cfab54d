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

// Source is where an image's bytes come from. It need not verify them. Its
// methods are called concurrently, for any of the blobs and in any order.
type Source interface {
	// Blob opens a blob, or fails with ErrNoBlob. The size may be UnknownSize.
	Blob(ctx context.Context, desc v1.Descriptor) (io.ReadCloser, error)
}

// TarSource is a Source that can give a layer's tar stream without its blob.
type TarSource interface {
	// Tar opens a layer uncompressed, or fails with ErrNoBlob.
	Tar(ctx context.Context, layer Layer) (io.ReadCloser, error)
}

// ResumableSource is a Source that is worth not reading twice. The store keeps
// what it has got from one across failures and runs.
type ResumableSource interface {
	// BlobFrom opens a blob at an offset.
	BlobFrom(ctx context.Context, desc v1.Descriptor, offset int64) (io.ReadCloser, error)
}

// FileSource is a Source whose layers lie unpacked, so that the pool can share
// their extents. The pool compares each file with the tar stream.
type FileSource interface {
	// LayerFile opens the file at a tree path in a layer. An error only means
	// that the bytes are copied.
	LayerFile(layer Layer, path string) (*os.File, error)
}

// TreeSource is a Source that can give the merged tree without unpacking.
type TreeSource interface {
	// Tree merges the image's layers, or fails with ErrNoBlob.
	Tree(ctx context.Context, img *Image) (*tree.Tree, error)
}

// Blobs is a Source in memory.
type Blobs map[digest.Digest][]byte

// Add stores data and describes it.
func (b Blobs) Add(mediaType string, data []byte) v1.Descriptor {
	desc := Describe(mediaType, data)
	b[desc.Digest] = data
	return desc
}

// Blob implements Source.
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
func OpenBlob(ctx context.Context, src Source, desc v1.Descriptor) (io.ReadCloser, error) {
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
func ReadBlob(ctx context.Context, src Source, desc v1.Descriptor, limit int64) ([]byte, error) {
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
	if tars, ok := img.Source.(TarSource); ok {
		r, err := tars.Tar(ctx, layer)
		if err == nil {
			return ReadCloser(VerifyTar(progress.Reader(ctx, nil, r), layer), r), nil
		}
		if !errors.Is(err, ErrNoBlob) {
			return nil, err
		}
	}
	blob, err := OpenBlob(ctx, img.Source, layer.Descriptor)
	if err != nil {
		return nil, err
	}
	plain, _, err := compression.NewReader(blob)
	if err != nil {
		return nil, errors.Join(err, blob.Close())
	}
	return ReadCloser(VerifyTar(progress.Reader(ctx, nil, plain), layer), plain, blob), nil
}

// ReadCloser returns a reader whose Close closes each of closers in turn.
func ReadCloser(r io.Reader, closers ...io.Closer) io.ReadCloser { return readCloser{r, closers} }

type readCloser struct {
	io.Reader
	closers []io.Closer
}

func (r readCloser) Close() (err error) {
	for _, c := range r.closers {
		err = errors.Join(err, c.Close())
	}
	return err
}
