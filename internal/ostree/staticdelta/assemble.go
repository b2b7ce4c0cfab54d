package staticdelta

import (
	"bytes"
	"context"
	"crypto/sha256"
	"encoding/binary"
	"io"

	"github.com/sheaf/sheaf/internal/format/gvariant"
	"github.com/sheaf/sheaf/internal/format/lz/xz"
	"github.com/sheaf/sheaf/internal/ostree/object"
	"github.com/sheaf/sheaf/internal/ostree/repo"
	"github.com/sheaf/sheaf/internal/progress"
)

// table is a list of distinct values.
type table struct {
	values []gvariant.Value
	index  map[string]int64
}

func (t *table) add(v gvariant.Value) int64 {
	i, known := t.index[string(v.Data())]
	if !known {
		if t.index == nil {
			t.index = map[string]int64{}
		}
		i = int64(len(t.values))
		t.index[string(v.Data())], t.values = i, append(t.values, v)
	}
	return i
}

// countingWriter knows the offset of the next byte.
type countingWriter struct {
	w      io.Writer
	offset int64
}

func (c *countingWriter) Write(p []byte) (int, error) {
	n, err := c.w.Write(p)
	c.offset += int64(n)
	return n, err
}

// assembler writes the program of one part.
type assembler struct {
	*generator
	modes, xattrs table
	payload       countingWriter
	ops           []byte
}

func (a *assembler) emit(op byte, operands ...int64) {
	a.ops = append(a.ops, op)
	for _, n := range operands {
		a.ops = binary.AppendUvarint(a.ops, uint64(n))
	}
}

func (a *assembler) add(ctx context.Context, it *item) error {
	if it.method == asMetadata {
		data, err := a.repo.ReadMetadata(it.name)
		if err != nil {
			return err
		}
		a.emit(opSplice, int64(len(data)), a.payload.offset)
		_, err = a.payload.Write(data)
		return err
	}
	h := it.header
	mode, xattrs := a.modes.add(gvariant.Tuple(h.Owner()...)), a.xattrs.add(h.Xattrs.Value())
	if it.method == whole {
		a.emit(opSplice, mode, xattrs, it.payloadSize(), a.payload.offset)
		content, err := a.repo.OpenFile(it.name.Checksum)
		if err != nil {
			return err
		}
		defer content.Close()
		_, err = repo.Copy(&a.payload, io.MultiReader(bytes.NewBufferString(h.Target), progress.Reader(ctx, nil, content)))
		return err
	}
	p, err := a.openPair(ctx, it.name.Checksum, it.source)
	if err != nil {
		return err
	}
	defer p.Close()
	sourceAt := a.payload.offset
	if _, err := a.payload.Write(it.source[:]); err != nil {
		return err
	}
	a.emit(opOpen, mode, xattrs, h.Size)
	defer a.emit(opClose)
	if it.method == byCopies {
		return a.addCopies(p, it, sourceAt)
	}
	start := a.payload.offset
	err = writePatch(&a.payload, p, it.spans)
	a.emit(opSetSource, sourceAt)
	a.emit(opPatch, start, a.payload.offset-start)
	return err
}

func (a *assembler) addCopies(p *pair, it *item, sourceAt int64) error {
	var done int64
	literal := func(end int64) error {
		if done > 0 {
			a.emit(opUnsetSource)
		}
		a.emit(opWrite, end-done, a.payload.offset)
		return p.copyTarget(&a.payload, done, end)
	}
	for _, run := range it.spans {
		if run.Target > done {
			if err := literal(run.Target); err != nil {
				return err
			}
		}
		if run.Target > done || done == 0 {
			a.emit(opSetSource, sourceAt)
		}
		a.emit(opWrite, run.Len, run.Offset)
		done = run.End()
	}
	if done < it.header.Size {
		return literal(it.header.Size)
	}
	return nil
}

// writePart writes the file of the part that produces items.
func (g *generator) writePart(ctx context.Context, w io.Writer, items []*item) (Part, error) {
	var part Part
	a := assembler{generator: g}
	payload, err := g.repo.Spool(g.scratch, func(w io.Writer) error {
		a.payload.w = w
		for _, it := range items {
			part.Objects, part.Produces = append(part.Objects, it.name), part.Produces+uint64(it.header.Size)
			if err := a.add(ctx, it); err != nil {
				return err
			}
		}
		return nil
	})
	if err != nil {
		return part, err
	}
	defer payload.Close()
	section := func(data []byte) *io.SectionReader {
		return io.NewSectionReader(bytes.NewReader(data), 0, int64(len(data)))
	}
	plain, size := gvariant.Join(partType, section(gvariant.Array(modesType.Elem(), a.modes.values...).Data()),
		section(gvariant.Array(object.XattrsType, a.xattrs.values...).Data()), payload.SectionReader, section(a.ops))
	hasher := object.Hasher{Hash: sha256.New()}
	file := countingWriter{w: io.MultiWriter(w, hasher)}
	if _, err = file.Write([]byte{xzCompressed}); err == nil {
		err = xz.Compress(ctx, &file, plain, size)
	}
	part.Checksum, part.Size = hasher.Checksum(), uint64(file.offset)
	return part, err
}
