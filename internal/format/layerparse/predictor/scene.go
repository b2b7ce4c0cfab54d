package predictor

import (
	"encoding/binary"
	"math/bits"
)

// match is a token at a position of a [scene]. With no length it says that the
// run has no more matches, and starts at the run's end.
type match struct {
	start, length, dist int
	alt                 int // as in lz.Part
}

func (m match) end() int { return m.start + m.length }

// padding is the number of zeros after a scene's text, so that a word can be
// read at any position.
const padding = 8

// scene is the plain bytes that a finder may look at.
type scene struct {
	// text starts with a byte that is never used, so that 0 is no position.
	text []byte
	// floor is the first position that a guess may copy from.
	floor int
	// start and end bound the run.
	start, end int
	// work counts candidates tried and words compared, where the parse
	// rather than the size of the text decides how many.
	work int
}

func (s *scene) none() match { return match{start: s.end} }

func (s *scene) word(p int) uint64 { return binary.LittleEndian.Uint64(s.text[p : p+8]) }

func (s *scene) quad(p int) uint32 { return quad(s.text, p) }

func quad(text []byte, p int) uint32 { return binary.LittleEndian.Uint32(text[p : p+4]) }

// reaches reports whether a match at p may copy from q, at most window bytes back.
func (s *scene) reaches(p, q, window int) bool { return q >= s.floor && uint(p-q-1) < uint(window) }

// agrees reports whether q is in reach of p and has the same four bytes.
func (s *scene) agrees(p, q, window int) bool {
	return s.reaches(p, q, window) && s.quad(q) == s.quad(p)
}

// measure is the length of the match at p that copies from q < p and ends by stop.
func (s *scene) measure(p, q, stop int) int {
	most := stop - p
	for n := 0; n < most; n += 8 {
		if diff := s.word(p+n) ^ s.word(q+n); diff != 0 {
			s.work += n >> 3
			return min(n+bits.TrailingZeros64(diff)>>3, most)
		}
	}
	s.work += most >> 3
	return most
}

// widen moves the start of m back while the bytes agree, but not before from.
func (s *scene) widen(m match, from int) match {
	for m.start > from && m.start-m.dist > s.floor && s.text[m.start-1] == s.text[m.start-1-m.dist] {
		m.start--
		m.length++
	}
	return m
}

// The multipliers with which the encoders hash so many bytes.
const (
	factor4   = 2654435761
	factor5   = 889523592379
	factor6   = 227718039650203
	factor7   = 58295818150454627
	factor8   = 0xcf1bbcdcb7a56463
	factorGo4 = 0x1e35a7bd
)

// slot hashes the first n bytes of word to so many bits.
func slot(word uint64, n uint, factor uint64, width uint) uint64 {
	return word << ((64 - 8*n) & 63) * factor >> ((64 - width) & 63)
}

// swap puts the position p in a table's entry and returns the one that was there.
func swap(entry *int32, p int) int {
	old := *entry
	*entry = int32(p)
	return int(old)
}

// cleared returns a table of n entries with no positions, in the memory of old if it fits.
func cleared(old []int32, n int) []int32 {
	if cap(old) < n {
		return make([]int32, n)
	}
	clear(old[:n])
	return old[:n]
}

// rebase lowers the positions in a table by n. Those that fall out become none.
func rebase(table []int32, n int) {
	for i, p := range table {
		table[i] = max(p-int32(n), 0)
	}
}

// A finder imitates the way in which a family of encoders looks for matches.
// It is told the truth after each guess, and must cope with any.
type finder interface {
	// reset adopts a profile, and keeps nothing of the past but memory.
	reset(p Profile)
	// begin announces the scene's run.
	begin()
	// guess returns the first match that the encoder would find from pos on.
	guess(pos int) match
	// follow records that the encoder took m: the guess, or if the verdict on
	// that is wrong, the correction.
	follow(m match, verdict int)
}

// A slider is a finder for zstd that holds positions. slide follows the scene,
// which has dropped its first n bytes.
type slider interface{ slide(n int) }

// blind is the finder that expects no matches.
type blind struct{ *scene }

func (blind) reset(Profile)     {}
func (blind) begin()            {}
func (b blind) guess(int) match { return b.none() }
func (blind) follow(match, int) {}
