package pool

import (
	"context"
	"errors"
	"io"
	"os"

	"github.com/opencontainers/go-digest"

	"github.com/sheaf/sheaf/internal/format/fsverity"
	"github.com/sheaf/sheaf/internal/format/splitstream"
	"github.com/sheaf/sheaf/internal/format/tarscan"
	"github.com/sheaf/sheaf/internal/progress"
	"github.com/sheaf/sheaf/internal/tree"
)

func (p *Pool) openLayer(ctx context.Context, diffID digest.Digest) (*splitstream.Reader, io.Closer, error) {
	d, err := p.streamObject(LayerStream(diffID))
	if err != nil {
		return nil, nil, err
	}
	return p.openStream(ctx, d)
}

// Replay opens a layer's tar stream, or fails with fs.ErrNotExist. The caller
// checks it against diffID.
func (p *Pool) Replay(ctx context.Context, diffID digest.Digest) (io.ReadCloser, error) {
	stream, closer, err := p.openLayer(ctx, diffID)
	if err != nil {
		return nil, err
	}
	return &replay{pool: p, stream: stream, closer: closer}, nil
}

// LayerSize is the length of a layer's tar stream.
func (p *Pool) LayerSize(ctx context.Context, diffID digest.Digest) (int64, error) {
	stream, closer, err := p.openLayer(ctx, diffID)
	if err != nil {
		return 0, err
	}
	return stream.Size, closer.Close()
}

type replay struct {
	pool   *Pool
	stream *splitstream.Reader
	closer io.Closer
	object *os.File // being read, if any
}

func (r *replay) Read(p []byte) (int, error) {
	for {
		if r.object != nil {
			if n, err := r.object.Read(p); err != io.EOF {
				return n, err
			}
			_ = r.object.Close()
			r.object = nil
		}
		n, err := r.stream.Read(p)
		if !errors.Is(err, splitstream.ErrObjectNext) {
			return n, err
		}
		d, err := r.stream.NextObject()
		if err == nil {
			r.object, err = r.pool.openObject(d)
		}
		if err != nil {
			return 0, err
		}
	}
}

func (r *replay) Close() error {
	if r.object != nil {
		_ = r.object.Close()
	}
	return r.closer.Close()
}

// Entries lists a layer, or fails with fs.ErrNotExist. It opens none of the bodies.
func (p *Pool) Entries(ctx context.Context, diffID digest.Digest) ([]tree.Entry, error) {
	stream, closer, err := p.openLayer(ctx, diffID)
	if err != nil {
		return nil, err
	}
	defer closer.Close()
	scanner := tarscan.NewScanner(progress.Reader(ctx, nil, stream), io.Discard)
	return tree.ReadLayer(scanner, func(h tarscan.Header) (tree.Body, error) {
		if h.Size <= tree.MaxInline {
			return readInline(scanner, h.Size)
		}
		if h.Sparse {
			// The stream has the stored form and keeps the expanded object, but
			// has no place to say which one it is.
			hash := fsverity.New(p.algorithm)
			_, err := io.Copy(hash, progress.Reader(ctx, nil, scanner))
			return p.Object(hash.Finish(), h.Size), err
		}
		scanner.Elide()
		d, err := stream.NextObject()
		return p.Object(d, h.Size), err
	})
}

func readInline(r io.Reader, size int64) (tree.Inline, error) {
	body := make(tree.Inline, size)
	_, err := io.ReadFull(r, body)
	return body, err
}
