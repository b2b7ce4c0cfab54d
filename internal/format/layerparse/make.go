package layerparse

import (
	"bufio"
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"os"

	"github.com/sheaf/sheaf/internal/format/compression"
	"github.com/sheaf/sheaf/internal/format/layerparse/predictor"
	"github.com/sheaf/sheaf/internal/format/lz"
	"github.com/sheaf/sheaf/internal/format/lz/deflate"
	"github.com/sheaf/sheaf/internal/format/lz/zstd"
)

// Make writes the parse of a compressed layer, once it has proved that
// [Restore] turns the parse and the layer's tar into the blob. It writes nothing
// if it fails with [ErrUnsupported]. The output does not depend on opts.
//
// Its memory does not grow with the blob, but for zstd it includes the frame's window.
func Make(ctx context.Context, w io.Writer, blob *io.SectionReader, opts Options) error {
	spool, err := os.CreateTemp(opts.TempDir, "parse-")
	if err != nil {
		return fmt.Errorf("keep the parse until it is proved: %w", err)
	}
	defer spool.Close()
	if err := os.Remove(spool.Name()); err != nil {
		return err
	}
	src := &source{blob: blob}
	if err := write(ctx, spool, src, opts); err != nil {
		return src.explain(err)
	}
	size, err := spool.Seek(0, io.SeekCurrent)
	if err != nil {
		return err
	}
	if err := prove(ctx, io.NewSectionReader(spool, 0, size), src, opts); err != nil {
		return src.explain(err)
	}
	_, err = io.Copy(w, io.NewSectionReader(spool, 0, size))
	return err
}

// maker cuts a blob into parts and writes their records.
type maker struct {
	parts interface{ Next() (*lz.Part, error) }
	// frame describes the latest zstd frame.
	frame func() zstd.Frame
	chooser
	out *bufio.Writer
}

// write writes a parse that has yet to be proved.
func write(ctx context.Context, w io.Writer, src *source, opts Options) error {
	head := make([]byte, compression.SniffLength)
	n, _ := src.ReadAt(head, 0) // src keeps the error
	m, family := &maker{out: bufio.NewWriter(w)}, lz.Gzip
	switch kind := compression.Detect(head[:n]); kind {
	case compression.Gzip:
		m.parts, m.frame = deflate.NewSplitter(src.open(), src.blob.Size()), func() zstd.Frame { return zstd.Frame{} }
	case compression.Zstd:
		s := zstd.NewSplitter(src.open(), src.blob.Size())
		m.parts, m.frame, family = s, s.Frame, lz.Zstd
	case compression.None:
		return fmt.Errorf("%w: it is not compressed", ErrUnsupported)
	default:
		return fmt.Errorf("%w: it is compressed with %s", ErrUnsupported, kind)
	}
	// A bufio.Writer keeps its first error for the next call.
	_, _ = m.out.Write(append([]byte(magic), version, byte(family)))
	if err := (stages{m.read, m.predict, m.write}).run(ctx, opts.jobs(family)); err != nil {
		return err
	}
	_ = m.out.WriteByte(0)
	return m.out.Flush()
}

func (m *maker) read(j *job) error {
	part, err := m.parts.Next()
	switch {
	case err == io.EOF: //nolint:errorlint // only a bare EOF is the end
		return errEnd
	case err != nil:
		return fmt.Errorf("%w: %w", ErrUnsupported, err)
	}
	j.part = *part
	j.profile = m.choose(part, j.history, predictor.Known(part, m.frame()))
	return nil
}

func (m *maker) predict(j *job, p *predictor.Predictor) (err error) {
	j.encoded, err = j.encode(j.encoded[:0], p)
	// A shallow search takes little work, and spelling out every match takes none.
	shallow := j.profile
	shallow.Depth, shallow.GoodDepth = min(shallow.Depth, 64), min(shallow.GoodDepth, 64)
	for _, cheaper := range []predictor.Profile{shallow, {}} {
		if errors.Is(err, predictor.ErrWork) && !j.part.Chained {
			j.profile = cheaper
			p.Start(j.history)
			j.encoded, err = j.encode(j.encoded[:0], p)
		}
	}
	if err != nil {
		return fmt.Errorf("%w: %w", ErrUnsupported, err)
	}
	return nil
}

func (m *maker) write(j *job) error {
	_, _ = m.out.Write(binary.AppendUvarint(nil, uint64(len(j.encoded))))
	_, err := m.out.Write(j.encoded)
	return err
}
