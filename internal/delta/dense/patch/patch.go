// Package patch owns the coding of plain bytes given similar old ones.
//
// A patch is a list of runs, each of which takes bytes from a source. Within a
// run, the source's references (see package refs) are predicted from how their
// targets moved, and the other bytes that differ are corrected. What no run
// covers is new data. Runs, references, corrections and new data each go to a
// stream of their own, under a model that suits them.
package patch

import (
	"context"
	"errors"
	"fmt"
	"iter"

	"github.com/sheaf/sheaf/internal/delta/codec"
	"github.com/sheaf/sheaf/internal/delta/dense/cm"
	"github.com/sheaf/sheaf/internal/delta/dense/refs"
	"github.com/sheaf/sheaf/internal/format/rangecode"
	"github.com/sheaf/sheaf/internal/memory"
)

// ErrDamaged means that the streams describe no patch.
var ErrDamaged = errors.New("damaged patch")

func damaged(what string) error { return fmt.Errorf("%w: %s", ErrDamaged, what) }

// A Run says that Len bytes at New resemble those at Old in a source.
type Run struct {
	New, Old, Len int32
	Source        uint8
	// Exact is set if they are equal.
	Exact bool
}

// End is the position after the run.
func (r Run) End() int { return int(r.New + r.Len) }

// A Source is old bytes.
type Source struct {
	Data []byte
	// Layout holds the references of Data. It may be empty, but not nil.
	Layout *refs.Layout
	// Offset is where Data starts in its program, if the patch is a window.
	Offset int32
	// Arena, which may be nil, provides the tables that grow with the source.
	Arena *memory.Arena
}

// Streams are the coders that a patch is spread over. All encode or all decode.
type Streams struct {
	Control, Refs, Diff, New *rangecode.Coder
}

// A Model is the adaptive state, which carries over from patch to patch. It is
// not safe for concurrent use, and of no further use after an error.
type Model struct {
	runs    runModel
	refs    refModel
	diff    diffModel
	literal literalModel
}

// The range of a model's scale. Its tables double with each step.
const (
	MinScale = 16
	MaxScale = 24
)

// NewModel returns a model of the given scale that codes to or from s.
func NewModel(s Streams, version codec.Version, scale int) *Model {
	m := &Model{}
	m.runs.c = s.Control
	m.refs.init(s.Refs, scale)
	m.diff.init(s.Diff, version, scale)
	m.literal.init(s.Control, s.New, version, scale)
	return m
}

// A byteModel is the model of bytes that a version has.
type byteModel struct {
	v1 *cm.Bytes
	v2 *cm.Nibbles
}

func newByteModel(version codec.Version, tableBits int) byteModel {
	if version == 1 {
		return byteModel{v1: cm.NewBytes(tableBits, int(refs.Classes))}
	}
	return byteModel{v2: cm.NewNibbles(tableBits, int(refs.Classes))}
}

// code chooses without an interface, through which p would escape to the heap.
func (m byteModel) code(c *rangecode.Coder, p *cm.Prediction, b byte) byte {
	if m.v2 != nil {
		return m.v2.Code(c, p, b)
	}
	return m.v1.Code(c, p, b)
}

// Memory is the most that a model holds, one patch's runs and sources aside.
func Memory(version codec.Version, scale int) int64 {
	if version > 1 {
		const classes = int(refs.Classes)
		repeats, flags, references := int64(3)<<(scale-2), int64(1)<<(scale-4), int64(3)<<min(scale-3, 20)
		return repeats + flags + references + cm.NibblesMemory(scale, classes) + cm.NibblesMemory(scale-2, classes) + 1<<20
	}
	return 3<<scale + int64(refs.Classes)*(cm.SetMemory(scale)+cm.SetMemory(scale-2)) + 1<<20
}

// RunMemory is what one run costs while its patch is coded.
const RunMemory = 96

// SourceMemory is what a source of that size and that many references costs
// while its patch is coded, its bytes aside.
func SourceMemory(size, references int) int64 {
	if references == 0 {
		return 0
	}
	return int64(references)*refs.RefMemory + 7<<seenBits(references) + int64(size)/32 + 3<<17
}

// WindowMemory is what a window costs while it is coded, given the size of the
// old program and the references of all its sources.
func WindowMemory(size int64, references int) int64 {
	return SourceMemory(int(size), max(references, 1))
}

// A Range is the bytes from Start up to End.
type Range struct{ Start, End int }

// An Alignment is what an encoder has worked out about a target.
type Alignment struct {
	Runs []Run
	// Regions give the classes of its new data.
	Regions []refs.Region
	// Window says that the target is the part of a large program from Offset on,
	// and that all sources are parts of one old program. A decoder is told both.
	Window bool
	Offset int32
}

// checkEvery is how many bytes are coded between looks at the context.
const checkEvery = 1 << 18

// Code codes target but for its holes, which are in order and which both sides
// have filled already. A decoder gives an alignment with room for the runs, and has
// them and target filled in.
func (m *Model) Code(ctx context.Context, target []byte, holes []Range, sources []Source, alignment Alignment) error {
	sizes := make([]int, len(sources))
	for i, s := range sources {
		sizes[i] = len(s.Data)
	}
	if err := m.runs.code(alignment.Runs, len(target), sizes); err != nil {
		return err
	}
	m.literal.regions = alignment.Regions
	rest := outside{holes}
	literal := func(from, to int, follows []byte) error {
		for part := range rest.parts(from, to) {
			if err := m.literal.code(ctx, target, part.Start, part.End, follows); err != nil {
				return err
			}
			follows = nil
		}
		return nil
	}
	moves := make([]*moves, len(sources))
	pos, follows := 0, []byte(nil)
	for _, r := range alignment.Runs {
		if err := literal(pos, int(r.New), follows); err != nil {
			return err
		}
		source := sources[r.Source]
		pos, follows = r.End(), source.Data[r.Old+r.Len:]
		if moves[r.Source] == nil && !r.Exact {
			startMoves(moves, sources, alignment, r.Source)
		}
		for part := range rest.parts(int(r.New), pos) {
			if err := m.codeRun(ctx, target, source, r.cut(part), alignment.shift(r, source), moves[r.Source]); err != nil {
				return err
			}
		}
	}
	return literal(pos, len(target), follows)
}

// shift is how far a run has moved, counted in whole programs.
func (a *Alignment) shift(r Run, source Source) int32 {
	return a.Offset + r.New - source.Offset - r.Old
}

// cut returns the run for a part of r.
func (r Run) cut(part Range) Run {
	r.New, r.Old, r.Len = int32(part.Start), r.Old+int32(part.Start)-r.New, int32(part.End-part.Start)
	return r
}

// outside walks a target from start to end, leaving out its holes.
type outside struct{ holes []Range }

func (o *outside) parts(from, to int) iter.Seq[Range] {
	return func(yield func(Range) bool) {
		for from < to {
			switch {
			case len(o.holes) == 0 || o.holes[0].Start >= to:
				yield(Range{from, to})
				return
			case o.holes[0].End <= from:
				o.holes = o.holes[1:]
			case o.holes[0].Start > from && !yield(Range{from, o.holes[0].Start}):
				return
			default:
				from = o.holes[0].End
			}
		}
	}
}
