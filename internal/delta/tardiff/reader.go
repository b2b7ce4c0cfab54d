package tardiff

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"io"

	"github.com/klauspost/compress/zstd"

	"github.com/sheaf/sheaf/internal/delta/codec"
	"github.com/sheaf/sheaf/internal/memory"
)

// NewReader returns the tar that payload makes of files. The format has no end
// mark and no checksum of its output: the caller must verify the result.
func NewReader(ctx context.Context, payload io.Reader, files codec.Files) (io.ReadCloser, error) {
	return newReader(ctx, payload, files, nil)
}

func newReader(ctx context.Context, payload io.Reader, files codec.Files, budget *memory.Budget) (io.ReadCloser, error) {
	buffered := bufio.NewReaderSize(payload, 64<<10)
	var first zstd.Header
	if start, _ := buffered.Peek(len(magicV1) + zstd.HeaderMaxSize); len(start) > len(magicV1) && first.Decode(start[len(magicV1):]) == nil {
		if err := afford(budget, int64(min(first.WindowSize, maxWindow))); err != nil {
			return nil, err
		}
	}
	ops, err := newOpReader(ctx, buffered)
	if err != nil {
		return nil, err
	}
	return &reader{ctx: ctx, ops: ops, source: cursor{files: files}, budget: budget}, nil
}

// afford refuses a buffer that the device has no memory for. Only other programs'
// payloads ask for large ones, and the zstd decoder cannot spill them.
func afford(budget *memory.Budget, size int64) error {
	if size <= 16<<20 {
		return nil
	}
	return budget.Check(memory.Limit(size))
}

type reader struct {
	ctx    context.Context
	ops    *opReader
	source cursor
	budget *memory.Budget
	code   opcode
	left   int64         // bytes that the current operation has yet to emit
	inner  *zstd.Decoder // set during opZstd, whose length is not known
	err    error
}

func (r *reader) Read(p []byte) (int, error) {
	if r.ctx.Err() != nil {
		return 0, context.Cause(r.ctx)
	}
	done := 0
	for done < len(p) && r.err == nil {
		var n int
		switch {
		case r.inner != nil:
			n, r.err = r.inflate(p[done:])
		case r.left > 0:
			n, r.err = r.emit(p[done:][:min(int64(len(p)-done), r.left)])
			r.left -= int64(n)
		default:
			r.err = r.begin()
		}
		done += n
	}
	if done > 0 {
		return done, nil
	}
	return 0, r.err
}

// begin starts the next operation.
func (r *reader) begin() error {
	o, err := r.ops.next()
	switch {
	case err != nil:
		return err
	case o.code == opOpen:
		return r.source.open(o.path)
	case o.code != opData && r.source.file == nil:
		return fmt.Errorf("%w: it uses a source before it opens one", ErrDamaged)
	case o.code == opSeek:
		r.source.offset = o.n
	case o.code == opZstd:
		// The decoder's window is as large as the dictionary.
		if err := afford(r.budget, 2*min(r.source.file.Size(), maxDictionary)); err != nil {
			return err
		}
		dictionary, err := r.source.whole()
		if err != nil {
			return err
		}
		r.inner, err = newZstdReader(r.ops, zstd.WithDecoderDictRaw(0, dictionary))
		return err
	default:
		r.code, r.left = o.code, o.n
	}
	return nil
}

// emit produces up to len(p) bytes of the current operation.
func (r *reader) emit(p []byte) (int, error) {
	if r.code == opCopy {
		return r.source.read(p)
	}
	n, err := r.ops.Read(p)
	if err != nil || r.code == opData {
		return n, err
	}
	for rest := p[:n]; len(rest) > 0; {
		old, err := r.source.next(len(rest))
		if err != nil {
			return 0, err
		}
		for i, b := range old {
			rest[i] += b
		}
		rest = rest[len(old):]
	}
	return n, nil
}

func (r *reader) inflate(p []byte) (int, error) {
	n, err := r.inner.Read(p)
	if err == nil {
		return n, nil
	}
	r.inner.Close()
	r.inner = nil
	if errors.Is(err, io.EOF) {
		return n, nil
	}
	return n, fmt.Errorf("patch %q: %w, or the old file is", r.source.path, damage(err))
}

func (r *reader) Close() error {
	if r.inner != nil {
		r.inner.Close()
	}
	r.ops.close()
	r.inner, r.err = nil, io.ErrClosedPipe
	return r.source.close()
}
