package dense

import (
	"bufio"
	"encoding/binary"
	"errors"
	"fmt"
	"io"

	"github.com/sheaf/sheaf/internal/delta/codec"
	"github.com/sheaf/sheaf/internal/delta/dense/frame"
	"github.com/sheaf/sheaf/internal/delta/dense/patch"
	"github.com/sheaf/sheaf/internal/delta/dense/recipe"
	"github.com/sheaf/sheaf/internal/memory"
)

const (
	magic = "sheafdns"

	maxLayerSize = 1 << 40
	maxFrames    = 1 << 16 // of one layer
	maxNeeds     = 1 << 20 // of all its frames together
)

var errNewer = errors.New("upgrade sheaf to apply it")

// A table is the head of a payload.
type table struct {
	version codec.Version
	// memory is what the frames of all layers may hold at once.
	memory int64
	form   form // from version 2 on
	frames []frameInfo
	size   int64 // of the table itself, once read
}

// A frameID names a frame by the position of its layer in the job, and its own in the layer.
type frameID struct{ layer, index int }

type frameInfo struct {
	frame.Params
	needs []frameID
	// shared says that a later frame needs this one.
	shared bool
	sizes  [frame.Sections]int64
	start  int64 // of the sections, after the table
}

func (f *frameInfo) stored() (n int64) {
	for _, size := range f.sizes {
		n += size
	}
	return n
}

func (f *frameInfo) memory() int64 { return f.Memory() + f.stored() }

func (t *table) marshal() []byte {
	out := []byte(magic)
	put := func(values ...int64) {
		for _, v := range values {
			out = binary.AppendUvarint(out, uint64(v))
		}
	}
	put(int64(t.version), t.memory)
	if t.version >= 2 {
		put(int64(t.form))
	}
	put(int64(len(t.frames)))
	for _, f := range t.frames {
		var flags int64
		if f.shared {
			flags = 1
		}
		put(flags, f.Size, int64(f.Scale), int64(f.ParseScale), f.Room, int64(len(f.needs)))
		for _, id := range f.needs {
			put(int64(id.layer), int64(id.index))
		}
		put(f.sizes[:]...)
	}
	return out
}

// tableReader reads numbers and keeps the first failure.
type tableReader struct {
	*bufio.Reader
	err error
}

func (r *tableReader) number(what string, least, most int64) int64 {
	if r.err != nil {
		return 0
	}
	v, err := binary.ReadUvarint(r)
	if err != nil || v < uint64(least) || v > uint64(most) {
		r.err = recipe.Damaged("its table has no valid %s", what)
		return 0
	}
	return int64(v)
}

// readTable reads and checks the head of a payload.
func readTable(payload *io.SectionReader) (*table, error) {
	source := io.NewSectionReader(payload, 0, payload.Size())
	r := &tableReader{Reader: bufio.NewReader(source)}
	start := make([]byte, len(magic))
	if _, err := io.ReadFull(r, start); err != nil && !errors.Is(err, io.EOF) && !errors.Is(err, io.ErrUnexpectedEOF) {
		return nil, fmt.Errorf("read dense payload: %w", err)
	} else if string(start) != magic {
		return nil, recipe.Damaged("it does not start with %q", magic)
	}
	version := codec.Version(r.number("version", 1, 1<<30))
	if version > LatestVersion {
		return nil, fmt.Errorf("the dense payload has format version %d: %w", version, errNewer)
	}
	t := &table{version: version, memory: r.number("memory", 1, MaxApplyMemory)}
	if version >= 2 {
		t.form = form(r.number("form", 0, int64(forms)-1))
	}
	var offset, stored, needs int64
	for left := r.number("number of frames", 0, maxFrames); left > 0 && r.err == nil; left-- {
		f := frameInfo{shared: r.number("flags", 0, 1) == 1, start: stored}
		least := int64(frame.MinSize)
		if left == 1 {
			least = 1
		}
		f.Version = version
		f.Offset, f.Size = offset, r.number("frame size", least, maxLayerSize-offset)
		f.Scale = int(r.number("scale", patch.MinScale, patch.MaxScale))
		f.ParseScale = int(r.number("parse scale", frame.MinParseScale, frame.MaxParseScale))
		f.Room = r.number("room", 0, t.memory)
		for n := r.number("number of needs", 0, maxNeeds-needs); n > 0 && r.err == nil; n, needs = n-1, needs+1 {
			f.needs = append(f.needs, frameID{int(r.number("layer", 0, 1<<30)), int(r.number("frame", 0, maxFrames))})
		}
		for i := range f.sizes {
			f.sizes[i] = r.number("section size", 0, payload.Size())
		}
		if r.err == nil && f.memory() > t.memory {
			return nil, recipe.Damaged("a frame needs more memory than is stated")
		}
		t.frames, offset, stored = append(t.frames, f), offset+f.Size, stored+f.stored()
	}
	if r.err != nil {
		return nil, r.err
	}
	read, _ := source.Seek(0, io.SeekCurrent) // a SectionReader always knows
	if t.size = read - int64(r.Buffered()); t.size+stored != payload.Size() {
		return nil, recipe.Damaged("it has %d bytes where its table lists %d", payload.Size(), t.size+stored)
	}
	return t, nil
}

// sections reads the first n sections of a frame.
func (t *table) sections(payload io.ReaderAt, f *frameInfo, n frame.Section, arena *memory.Arena) (sections [frame.Sections][]byte, err error) {
	offset := t.size + f.start
	for i, size := range f.sizes[:n] {
		sections[i] = memory.Make[byte](arena, int(size))
		if err := frame.ReadFull(payload, sections[i], offset); err != nil {
			return sections, fmt.Errorf("read dense payload: %w", err)
		}
		offset += size
	}
	return sections, nil
}
