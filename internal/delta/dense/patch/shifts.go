package patch

import (
	"math/bits"

	"github.com/sheaf/sheaf/internal/memory"
)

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
