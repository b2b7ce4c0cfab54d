package tardiff

import (
	"cmp"
	"context"
	"encoding/binary"
	"errors"
	"io"
	"slices"

	"github.com/klauspost/compress/zstd"

	"github.com/sheaf/sheaf/internal/delta/codec"
	"github.com/sheaf/sheaf/internal/format/tarscan"
	"github.com/sheaf/sheaf/internal/tree"
)

// The kinds of cost.
const (
	kindHeaders   = "tar headers"
	kindUnchanged = "unchanged files"
	kindChanged   = "changed files"
	kindNew       = "new files"
)

// maxListedSources bounds the sources that are reported for one file.
const maxListedSources = 64

// Explain implements [codec.Codec]. All of a payload is one compressed stream,
// so the costs are estimates: each file's operations are compressed again,
// quickly, and the results scaled to add up to the payload.
func (Codec) Explain(ctx context.Context, payload *io.SectionReader) (codec.Costs, error) {
	ops, err := newOpReader(ctx, fromStart(payload))
	if err != nil {
		return codec.Costs{}, err
	}
	defer ops.close()
	e := &explainer{ops: ops}
	if e.headers, err = newMeter(); err != nil {
		return codec.Costs{}, err
	}
	if e.bodies, err = newMeter(); err != nil {
		return codec.Costs{}, err
	}
	costs := codec.Costs{Kinds: map[string]int64{}}
	scanner := tarscan.NewScanner(e, io.Discard)
	for len(costs.Files) < tree.MaxEntries {
		h, err := scanner.Next()
		if errors.Is(err, ErrDamaged) || ctx.Err() != nil {
			return codec.Costs{}, cmp.Or(context.Cause(ctx), err)
		} else if err != nil {
			break // the end, or not a tar: what is left counts as one file
		}
		if h.IsFile() && !h.Sparse && h.Size > 0 {
			file, kind, err := e.file(h.Size)
			if err != nil {
				return codec.Costs{}, err
			}
			scanner.Elide()
			file.Path = h.Name
			costs.Files = append(costs.Files, file)
			costs.Kinds[kind] += file.Cost
		}
	}
	rest, kind, err := e.file(1<<63 - 1)
	if err != nil {
		return codec.Costs{}, err
	}
	if rest.Size > 0 {
		costs.Kinds[kind] += rest.Cost
	}
	costs.Kinds[kindHeaders] = e.headers.take()
	scale(&costs, payload.Size())
	return costs, nil
}

// scale makes the costs add up to total.
func scale(costs *codec.Costs, total int64) {
	var sum int64
	for _, n := range costs.Kinds {
		sum += n
	}
	factor := float64(total) / float64(max(sum, 1))
	for i := range costs.Files {
		costs.Files[i].Cost = int64(float64(costs.Files[i].Cost) * factor)
	}
	for kind, n := range costs.Kinds {
		costs.Kinds[kind] = int64(float64(n) * factor)
		total -= costs.Kinds[kind]
	}
	costs.Kinds[kindHeaders] += total
}

// An explainer runs through the operations without the old files. It relies on
// headers being sent as data, as every known writer sends them.
type explainer struct {
	ops             *opReader
	current         op // n is what it has yet to emit
	source          string
	headers, bodies *meter
}

// advance moves to an operation that has output.
func (e *explainer) advance(m *meter) error {
	for e.current.n == 0 {
		o, err := e.ops.next()
		if err != nil {
			return err
		}
		_, _ = m.Write(binary.AppendUvarint([]byte{byte(o.code)}, uint64(o.n)))
		switch o.code {
		case opOpen:
			e.source = o.path
		case opSeek:
		default:
			e.current = o
		}
	}
	return nil
}

// Read gives the tar's framing.
func (e *explainer) Read(p []byte) (int, error) {
	if err := e.advance(e.headers); err != nil {
		return 0, err
	}
	if e.current.code != opData {
		return 0, errors.ErrUnsupported
	}
	n, err := e.ops.Read(p)
	e.current.n -= int64(n)
	_, _ = e.headers.Write(p[:n])
	return n, err
}

// file passes over size bytes of output, or all that is left.
func (e *explainer) file(size int64) (codec.FileCost, string, error) {
	var file codec.FileCost
	onlyCopies := true
	for file.Size < size {
		if err := e.advance(e.bodies); errors.Is(err, io.EOF) {
			break
		} else if err != nil {
			return file, "", err
		}
		code, n := e.current.code, min(e.current.n, size-file.Size)
		file.Size += n
		if code == opZstd { // stands for a whole file
			n, file.Size = e.current.n, size
		}
		if code != opCopy {
			onlyCopies = false
			if _, err := io.CopyBuffer(e.bodies, io.LimitReader(e.ops, n), e.bodies.buf[:]); err != nil {
				return file, "", err
			}
		}
		if code != opData && len(file.Sources) < maxListedSources && !slices.Contains(file.Sources, e.source) {
			file.Sources = append(file.Sources, e.source)
		}
		e.current.n -= n
	}
	file.Cost = e.bodies.take()
	switch {
	case onlyCopies:
		return file, kindUnchanged, nil
	case len(file.Sources) == 0:
		return file, kindNew, nil
	}
	return file, kindChanged, nil
}

// A meter measures how well what is written to it compresses.
type meter struct {
	zstd    *zstd.Encoder
	counted counter
	buf     [32 << 10]byte
}

type counter int64

func (c *counter) Write(p []byte) (int, error) {
	*c += counter(len(p))
	return len(p), nil
}

func newMeter() (m *meter, err error) {
	m = &meter{}
	m.zstd, err = zstd.NewWriter(&m.counted, zstd.WithEncoderConcurrency(1))
	return m, err
}

func (m *meter) Write(p []byte) (int, error) { return m.zstd.Write(p) }

// take returns the compressed size of what was written since the last call.
func (m *meter) take() int64 {
	_ = m.zstd.Flush() // the counter never fails
	n := m.counted
	m.counted = 0
	return int64(n)
}
