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

// A base corrects the runs' shifts for one group of references, such as those
// that count from the start of a section that has moved itself.
type base struct {
	bias, rival int32
	votes       uint8 // for the rival, in a row
	proven      bool
}

func newMoves(arena *memory.Arena, layout *refs.Layout, runs []Run, source uint8) *moves {
	m := &moves{}
	if len(layout.Refs) == 0 {
		return m
	}
	all := memory.Make[stretch](arena, len(runs)+1)[:1]
	for _, r := range runs {
		if r.Source == source {
			all = append(all, stretch{r.Old, r.Old + r.Len, r.New - r.Old})
		}
	}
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
	var top [refs.Kinds]uint32
	for _, r := range layout.Refs {
		top[r.Kind] = max(top[r.Kind], r.Key)
	}
	slotBits := seenBits(len(layout.Refs))
	m.seen = newShifts(arena, layout.Extent, slotBits)
	m.types, m.ranks = newShifts(arena, top[refs.Type]+1, slotBits-2), newShifts(arena, top[refs.Rank]+1, slotBits-2)
	return m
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

// shifts remembers the shifts of keys, and finds those of the nearest keys.
type shifts struct {
	grain  int
	values []int32
	used   []uint64 // a bit for each value
	groups []uint64 // a bit for each word of used
}

// newShifts returns a table of at most 2^slotBits slots for keys below extent.
// Higher keys share the last slot.
func newShifts(arena *memory.Arena, extent uint32, slotBits int) *shifts {
	grain := max(bits.Len32(extent-1)-slotBits, 0)
	n := int((extent-1)>>grain) + 1
	return &shifts{grain, memory.Make[int32](arena, n), make([]uint64, n/64+1), make([]uint64, n/4096+1)}
}

func (s *shifts) slot(key uint32) int { return min(int(key>>s.grain), len(s.values)-1) }

func (s *shifts) set(slot int, shift int32) {
	s.values[slot] = shift
	s.used[slot>>6] |= 1 << (slot & 63)
	s.groups[slot>>12] |= 1 << (slot >> 6 & 63)
}

func (s *shifts) has(slot int) bool { return s.used[slot>>6]>>(slot&63)&1 != 0 }

// below returns the nearest used slot under slot, looking no further than the
// group of 4096 before its own, or -1.
func (s *shifts) below(slot int) int {
	w := slot >> 6
	used := s.used[w] & (1<<(slot&63) - 1)
	if used == 0 {
		g := w >> 6
		words := s.groups[g] & (1<<(w&63) - 1)
		if words == 0 && g > 0 {
			g--
			words = s.groups[g]
		}
		if words == 0 {
			return -1
		}
		w = g<<6 + bits.Len64(words) - 1
		used = s.used[w]
	}
	return w<<6 + bits.Len64(used) - 1
}

// above is the mirror of below.
func (s *shifts) above(slot int) int {
	w := slot >> 6
	used := s.used[w] &^ (2<<(slot&63) - 1)
	if used == 0 {
		g := w >> 6
		words := s.groups[g] &^ (2<<(w&63) - 1)
		if words == 0 && g+1 < len(s.groups) {
			g++
			words = s.groups[g]
		}
		if words == 0 {
			return -1
		}
		w = g<<6 + bits.TrailingZeros64(words)
		used = s.used[w]
	}
	return w<<6 + bits.TrailingZeros64(used)
}
