package layerparse

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"sync/atomic"

	"github.com/sheaf/sheaf/internal/format/compression"
)

// source is a blob that remembers a failure to read it, which must not pass
// for a property of its contents.
type source struct {
	blob    *io.SectionReader
	failure atomic.Pointer[error]
}

func (s *source) ReadAt(p []byte, off int64) (int, error) {
	n, err := s.blob.ReadAt(p, off)
	if errors.Is(err, io.EOF) && off+int64(n) < s.blob.Size() {
		err = io.ErrUnexpectedEOF
	}
	if err != nil && !errors.Is(err, io.EOF) {
		s.failure.CompareAndSwap(nil, &err)
	}
	return n, err
}

// open returns a reader at the start of the blob.
func (s *source) open() io.Reader { return io.NewSectionReader(s, 0, s.blob.Size()) }

// explain returns the failure to read, if there was one, in the place of err.
func (s *source) explain(err error) error {
	if failure := s.failure.Load(); failure != nil {
		return fmt.Errorf("read the layer: %w", *failure)
	}
	return err
}

// prove restores the blob as any reader of the parse will. The tar comes from
// the decompressor that a pull uses, which also verifies the blob's checksums.
func prove(ctx context.Context, parse io.Reader, src *source, opts Options) error {
	tar, _, err := compression.NewReader(src.open())
	if err != nil {
		return fmt.Errorf("%w: %w", ErrUnsupported, err)
	}
	defer tar.Close()
	same := &comparer{want: src.open()}
	err = Restore(ctx, same, parse, unsupportedOnFailure{tar}, opts)
	if err == nil {
		err = expectEnd("blob", same.want)
	}
	if errors.Is(err, ErrMismatch) {
		return fmt.Errorf("%w: the proof failed: %v", ErrUnsupported, err) //nolint:errorlint // the caller has no parse that could mismatch
	}
	return err
}

// unsupportedOnFailure blames the blob when it does not decompress.
type unsupportedOnFailure struct{ tar io.Reader }

func (u unsupportedOnFailure) Read(p []byte) (int, error) {
	n, err := u.tar.Read(p)
	if err != nil && err != io.EOF { //nolint:errorlint // only a bare EOF is the end
		err = fmt.Errorf("%w: %w", ErrUnsupported, err)
	}
	return n, err
}

// comparer is a writer that accepts only what want reads.
type comparer struct {
	want   io.Reader
	buffer []byte
}

func (c *comparer) Write(p []byte) (int, error) {
	c.buffer = reserve(c.buffer, len(p))[:len(p)]
	if _, err := io.ReadFull(c.want, c.buffer); err != nil || !bytes.Equal(c.buffer, p) {
		return 0, fmt.Errorf("%w: it gives other bytes", ErrMismatch)
	}
	return len(p), nil
}
