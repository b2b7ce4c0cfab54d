package zstd

import (
	"math/bits"

	"github.com/sheaf/sheaf/internal/format/lz"
)

// The fields of a sequence, in the order of their tables.
const (
	litLen = iota
	offset
	matchLen
	fields
)

const minMatch = 3

// alphabet maps the values of a field to symbols with extra bits.
type alphabet struct {
	maxLog     int
	predefined distribution
	symbols    int
	extra      [maxSymbols]uint8
	base       [maxSymbols]uint32
	// small holds the symbols of low values. Above them, each symbol covers a
	// power of two.
	small []uint8
}

// newAlphabet makes exact symbols for the first values, then one for each of
// the given numbers of extra bits, then one for each power of two below 2^top.
func newAlphabet(exact int, extra []uint8, top, maxLog int, predefined distribution) *alphabet {
	a := &alphabet{maxLog: maxLog, predefined: predefined}
	for _, n := range append(make([]uint8, exact), extra...) {
		a.extra[a.symbols], a.base[a.symbols] = n, uint32(len(a.small))
		for range 1 << n {
			a.small = append(a.small, uint8(a.symbols))
		}
		a.symbols++
	}
	for n := max(bits.Len(uint(len(a.small)))-1, 0); n < top; n++ {
		a.extra[a.symbols], a.base[a.symbols] = uint8(n), 1<<n
		a.symbols++
	}
	return a
}

func (a *alphabet) symbol(v uint32) uint8 {
	if int(v) < len(a.small) {
		return a.small[v]
	}
	return uint8(a.symbols - 2 - int(a.extra[(a.symbols-1)%maxSymbols]) + bits.Len32(v))
}

// The values of RFC 8878, section 3.1.1.3.2, with match lengths less minMatch.
var alphabets = [fields]*alphabet{
	litLen: newAlphabet(16, []uint8{1, 1, 1, 1, 2, 2, 3, 3, 4}, 17, 9, distribution{6, []int{
		4, 3, 2, 2, 2, 2, 2, 2, 2, 2, 2, 2, 2, 1, 1, 1, 2, 2, 2, 2, 2, 2, 2, 2, 2, 3, 2, 1, 1, 1, 1, 1, -1, -1, -1, -1,
	}}),
	offset: newAlphabet(0, nil, 31, 8, distribution{5, []int{
		1, 1, 1, 1, 1, 1, 2, 2, 2, 1, 1, 1, 1, 1, 1, 1, 1, 1, 1, 1, 1, 1, 1, 1, -1, -1, -1, -1, -1,
	}}),
	matchLen: newAlphabet(32, []uint8{1, 1, 1, 1, 2, 2, 3, 3, 4, 4, 5}, 17, 9, distribution{6, []int{
		1, 4, 3, 2, 2, 2, 2, 2, 2, 1, 1, 1, 1, 1, 1, 1, 1, 1, 1, 1, 1, 1, 1, 1, 1, 1, 1,
		1, 1, 1, 1, 1, 1, 1, 1, 1, 1, 1, 1, 1, 1, 1, 1, 1, 1, 1, -1, -1, -1, -1, -1, -1, -1,
	}}),
}

// Repeats are the three recent distances.
type Repeats [3]uint32

// FirstRepeats are those at the start of a frame.
func FirstRepeats() Repeats { return Repeats{1, 4, 8} }

// Slots gives the distances of the three repeat codes after so many literals.
func (r *Repeats) Slots(literals uint32) Repeats {
	if literals == 0 {
		return Repeats{r[1], r[2], r[0] - 1}
	}
	return *r
}

// Use makes dist, from the given slot of Slots(literals), the most recent.
func (r *Repeats) Use(dist uint32, slot int, literals uint32) {
	if literals == 0 && slot != lz.Explicit {
		slot++
	}
	switch slot {
	case 0:
	case 1:
		r[0], r[1] = dist, r[0]
	default:
		r[0], r[1], r[2] = dist, r[0], r[1]
	}
}

// LengthBits is the number of extra bits in the code of a match's length.
func LengthBits(length int) int {
	a := alphabets[matchLen]
	return int(a.extra[a.symbol(uint32(length-minMatch))%maxSymbols])
}
