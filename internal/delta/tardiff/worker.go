package tardiff

import (
	"bufio"
	"bytes"
	"context"
	"fmt"
	"slices"

	"github.com/klauspost/compress/zstd"

	"github.com/sheaf/sheaf/internal/delta/match"
	"github.com/sheaf/sheaf/internal/progress"
)

const (
	// zstdWindow is about what a decoder holds in memory for each layer.
	zstdWindow = 8 << 20
	// blockLen is half of zstd's usual block. Headers, differences and new data
	// alternate quickly, and each block has its own entropy tables.
	blockLen = 64 << 10
)

// A worker encodes frames, one at a time.
type worker struct {
	ctx         context.Context
	task        progress.Task
	zstd        *zstd.Encoder
	out         bytes.Buffer
	ops         opWriter
	target, old []byte
}

func newWorker(ctx context.Context, task progress.Task, zstdLevel int) (*worker, error) {
	level := zstd.SpeedBestCompression
	if zstdLevel != 0 {
		level = zstd.EncoderLevelFromZstd(zstdLevel)
	}
	z, err := zstd.NewWriter(nil, zstd.WithEncoderLevel(level), zstd.WithWindowSize(zstdWindow),
		zstd.WithEncoderConcurrency(1), zstd.WithEncoderCRC(false), zstd.WithZeroFrames(true))
	w := &worker{ctx: ctx, task: task, zstd: z}
	w.ops.out = bufio.NewWriterSize(w, blockLen)
	return w, err
}

// Write compresses operations, a block at a time.
func (w *worker) Write(p []byte) (int, error) {
	for piece := range slices.Chunk(p, blockLen) {
		if w.ctx.Err() != nil {
			return 0, context.Cause(w.ctx)
		}
		if _, err := w.zstd.Write(piece); err != nil {
			return 0, err
		}
		if err := w.zstd.Flush(); err != nil {
			return 0, err
		}
	}
	return len(p), nil
}

// encode returns f as a zstd frame, valid until the next call.
func (w *worker) encode(f *frame) ([]byte, error) {
	w.out.Reset()
	w.zstd.Reset(&w.out)
	w.ops = opWriter{out: w.ops.out}
	at := f.start
	for _, p := range f.parts {
		start := p.Offset + p.from
		if err := w.framing(f, at, start); err != nil {
			return nil, err
		}
		if err := w.part(f, p); err != nil {
			return nil, fmt.Errorf("diff %q: %w", p.Names, err)
		}
		at = start + p.size
		w.task.Add(p.size)
	}
	if err := w.framing(f, at, f.end); err != nil {
		return nil, err
	}
	if err := w.ops.out.Flush(); err != nil {
		return nil, err
	}
	f.opened = w.ops.opened
	err := w.zstd.Close()
	return w.out.Bytes(), err
}

func (w *worker) framing(f *frame, from, to int64) error {
	for from < to {
		if err := w.load(f, from, min(to-from, windowLen)); err != nil {
			return err
		}
		w.ops.data(w.target)
		w.task.Add(int64(len(w.target)))
		from += int64(len(w.target))
	}
	return nil
}

func (w *worker) load(f *frame, offset, size int64) error {
	if w.ctx.Err() != nil {
		return context.Cause(w.ctx)
	}
	w.target = resize(w.target, size)
	return match.ReadFull(f.tar, w.target, offset)
}

func (w *worker) part(f *frame, p part) error {
	defer p.aligner.release()
	if p.same != nil {
		w.ops.moveTo(p.same, 0)
		w.ops.copy(p.size)
		return nil
	}
	if err := w.load(f, p.Offset+p.from, p.size); err != nil {
		return err
	}
	spans, err := p.aligner.align(w.ctx, w.target)
	if err != nil {
		return err
	}
	at, unmatched := int64(0), p.size
	for _, span := range spans {
		w.old = resize(w.old, span.Len)
		if err := match.ReadFull(p.aligner.open[span.Source], w.old, span.Offset); err != nil {
			return err
		}
		w.ops.data(w.target[at:span.Target])
		w.ops.moveTo(p.sources[span.Source], span.Offset)
		w.ops.patch(w.target[span.Target:span.End()], w.old)
		at, unmatched = span.End(), unmatched-span.Len
	}
	w.ops.data(w.target[at:])
	if holdsCompressed(f.tar, p.Member) {
		f.opaque += unmatched
	}
	return nil
}

func resize(b []byte, n int64) []byte { return slices.Grow(b[:0], int(n))[:n] }
