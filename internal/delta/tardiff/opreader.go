package tardiff

import (
	"bufio"
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"math"
	"sync"

	"github.com/klauspost/compress/zstd"

	"github.com/sheaf/sheaf/internal/progress"
)

// An op is one operation, without the bytes that follow it.
type op struct {
	code opcode
	n    int64
	path string // of opOpen
}

// An opReader parses the operations of a payload.
type opReader struct {
	last    opcode // the highest that this version has
	zstd    *zstd.Decoder
	in      *bufio.Reader
	pending int64 // unread bytes of the current operation
}

// idleDecoders saves allocating a window for each layer. They run no goroutines,
// so the collector may take them.
var idleDecoders sync.Pool

func newOpReader(ctx context.Context, payload io.Reader) (*opReader, error) {
	r := &opReader{}
	magic := make([]byte, len(magicV1))
	if _, err := io.ReadFull(payload, magic); err != nil {
		return nil, damage(err)
	}
	switch string(magic) {
	case magicV1:
		r.last = opSeek
	case magicV2:
		r.last = opZstd
	default:
		return nil, fmt.Errorf("%q does not start a tar-diff of version 1 or 2: the delta is damaged or needs a newer sheaf", magic)
	}
	var err error
	compressed := bufio.NewReaderSize(payload, 64<<10)
	if r.zstd, _ = idleDecoders.Get().(*zstd.Decoder); r.zstd != nil {
		err = r.zstd.Reset(compressed)
	} else {
		r.zstd, err = newZstdReader(compressed)
	}
	if err != nil {
		return nil, err
	}
	r.in = bufio.NewReaderSize(progress.Reader(ctx, nil, r.zstd), 32<<10)
	return r, nil
}

func newZstdReader(r io.Reader, opts ...zstd.DOption) (*zstd.Decoder, error) {
	return zstd.NewReader(r, append(opts,
		zstd.WithDecoderConcurrency(1), zstd.WithDecoderLowmem(true), zstd.WithDecoderMaxWindow(maxWindow))...)
}

// next skips what is left of the current operation and returns the next, or io.EOF.
func (r *opReader) next() (op, error) {
	if r.pending > 0 {
		if _, err := io.Copy(io.Discard, r); err != nil {
			return op{}, err
		}
	}
	code, err := r.in.ReadByte()
	if err == io.EOF { //nolint:errorlint // only a bare EOF is the end
		return op{}, io.EOF
	} else if err != nil {
		return op{}, damage(err)
	}
	n, err := binary.ReadUvarint(r.in)
	o := op{code: opcode(code), n: int64(n)}
	switch {
	case err != nil:
		return op{}, damage(err)
	case o.code > r.last:
		return op{}, fmt.Errorf("%w: unknown operation %d", ErrDamaged, code)
	case n > math.MaxInt64:
		return op{}, fmt.Errorf("%w: size %d is out of range", ErrDamaged, n)
	case o.code == opOpen && n > maxPath:
		return op{}, fmt.Errorf("%w: a path exceeds the limit of %d bytes", ErrDamaged, maxPath)
	case o.code == opOpen:
		path := make([]byte, n)
		if _, err := io.ReadFull(r.in, path); err != nil {
			return op{}, damage(err)
		}
		o.path = string(path)
	case o.code != opCopy && o.code != opSeek:
		r.pending = o.n
	}
	return o, nil
}

// Read reads the bytes that follow the current operation.
func (r *opReader) Read(p []byte) (int, error) {
	if r.pending == 0 {
		return 0, io.EOF
	}
	n, err := r.in.Read(p[:min(int64(len(p)), r.pending)])
	r.pending -= int64(n)
	if n == 0 && err != nil {
		return 0, damage(err)
	}
	return n, nil
}

func (r *opReader) close() {
	if r.zstd != nil && r.zstd.Reset(nil) == nil {
		idleDecoders.Put(r.zstd)
	}
	r.zstd, r.in = nil, nil
}

// damage describes a failure to read the payload.
func damage(err error) error {
	switch {
	case errors.Is(err, ErrDamaged), errors.Is(err, context.Canceled), errors.Is(err, context.DeadlineExceeded):
		return err
	case errors.Is(err, io.EOF), errors.Is(err, io.ErrUnexpectedEOF):
		return fmt.Errorf("%w: it is truncated", ErrDamaged)
	}
	return fmt.Errorf("%w: %w", ErrDamaged, err)
}
