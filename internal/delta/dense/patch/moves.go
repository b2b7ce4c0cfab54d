package patch

import (
	"cmp"
	"math/bits"
	"slices"

	"github.com/sheaf/sheaf/internal/delta/dense/refs"
	"github.com/sheaf/sheaf/internal/memory"
)

// moves is what is known of how the parts of one source moved: by the runs, and
// by the references coded so far.
type moves struct {
	stretches    []stretch
	index        []int32 // the stretch in force at each multiple of 2^indexShift
	bases        []base
	seen         *shifts // by offset in the source
	types, ranks *shifts
}

const indexShift = 8

// A stretch of the source, from start on, moved by shift. Past end that is a guess.
type stretch struct{ start, end, shift int32 }

// The runs say how far a target moved in the file, but a reference may count from
// the start of a section, or in addresses. A base holds the difference, its bias,
// for one group of references. A bias that has proved right gives way only to a
// rival that was needed several times in a row.
type base struct {
	bias, rival int32
	votes       uint8 // for the rival, in a row
	proven      bool
}

// startMoves sets the entry of all for a source. The sources of a window are one
// program, and share theirs.
func startMoves(all []*moves, sources []Source, a Alignment, source uint8) {
	first, end := int(source), int(source)+1
	if a.Window {
		first, end = 0, len(sources)
	}
	m := &moves{}
	for i := first; i < end; i++ {
		all[i] = m
	}
	var layout refs.Layout
	var references int
	var top [refs.Kinds]uint32
	for _, s := range sources[first:end] {
		if len(s.Layout.Refs) > 0 {
			layout, references = *s.Layout, references+len(s.Layout.Refs)
		}
		for _, r := range s.Layout.Refs {
			top[r.Kind] = max(top[r.Kind], r.Key)
		}
	}
	if references == 0 {
		return
	}
	arena := sources[source].Arena
	stretches := memory.Make[stretch](arena, len(a.Runs)+1)[:1]
	for _, r := range a.Runs {
		if s := sources[r.Source]; all[r.Source] == m {
			stretches = append(stretches, stretch{s.Offset + r.Old, s.Offset + r.Old + r.Len, a.shift(r, s)})
		}
	}
	m.setStretches(arena, stretches, &layout)
	slotBits := seenBits(references)
	m.seen = newShifts(arena, layout.Extent, slotBits)
	m.types, m.ranks = newShifts(arena, top[refs.Type]+1, slotBits-2), newShifts(arena, top[refs.Rank]+1, slotBits-2)
}

// setStretches takes over all, and gives the bases their first bias.
func (m *moves) setStretches(arena *memory.Arena, all []stretch, layout *refs.Layout) {
	slices.SortFunc(all, func(a, b stretch) int {
		return cmp.Or(cmp.Compare(a.start, b.start), cmp.Compare(a.end, b.end), cmp.Compare(a.shift, b.shift))
	})
	// Where runs overlap in the source, the longer one is believed.
	m.stretches = all[:1]
	for _, s := range all[1:] {
		last := m.stretches[len(m.stretches)-1]
		if s.end <= last.end {
			continue
		}
		if s.start = max(s.start, last.start); s.end-s.start < last.end-last.start {
			s.start = max(s.start, last.end)
		}
		if s.start == last.start {
			m.stretches = m.stretches[:len(m.stretches)-1]
		}
		m.stretches = append(m.stretches, s)
	}
	m.index = memory.Make[int32](arena, int(layout.Extent>>indexShift+1))
	at := int32(0)
	for i := range m.index {
		at = m.advance(at, int32(i)<<indexShift)
		m.index[i] = at
	}
	m.bases = make([]base, len(layout.Origins))
	for i, origin := range layout.Origins {
		if origin != 0 {
			shift, _ := m.aligned(origin)
			m.bases[i].bias = -shift
		}
	}
}

func seenBits(references int) int { return min(bits.Len(uint(references))+2, 20) }

func (m *moves) advance(at, offset int32) int32 {
	for int(at)+1 < len(m.stretches) && m.stretches[at+1].start <= offset {
		at++
	}
	return at
}

// aligned returns the shift that the runs give an offset, and whether one covers it.
func (m *moves) aligned(offset uint32) (int32, bool) {
	s := m.stretches[m.advance(m.index[min(int(offset>>indexShift), len(m.index)-1)], int32(offset))]
	return s.shift, int32(offset) < s.end
}

// learn takes note that a reference needed the given bias.
func (b *base) learn(bias int32) {
	switch {
	case bias == b.bias:
		b.proven, b.votes = true, 0
	case !b.proven || bias == b.rival && b.votes >= 3:
		b.bias, b.votes = bias, 0
	case bias == b.rival:
		b.votes++
	default:
		b.rival, b.votes = bias, 1
	}
}
