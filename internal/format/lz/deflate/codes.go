package deflate

import (
	"math/bits"
	"slices"

	"github.com/sheaf/sheaf/internal/format/lz"
)

const (
	endOfBlock   = 256
	firstLength  = 257
	lastLength   = 285
	litSymbols   = 288
	distSymbols  = 32
	lastDistance = 29
	maxCodeLen   = 15
	minMatch     = 3
	maxMatch     = 258
	maxDistance  = 32 << 10
	maxStored    = 1<<16 - 1
)

// Lengths and distances share a scheme: after 2<<k exact values, 1<<k symbols
// cover each power of two.
const (
	lengthScheme   = 2
	distanceScheme = 1
)

// split gives the symbol of v and its number of extra bits.
func split(v uint32, k uint) (symbol uint32, extra uint) {
	extra = uint(bits.Len32(v >> (k + 1)))
	return uint32(extra)<<k + v>>(extra&31), extra
}

// join gives the lowest value of a symbol and its number of extra bits.
func join(symbol uint32, k uint) (base uint32, extra uint) {
	extra = uint(max(symbol>>k, 1) - 1)
	return (symbol - uint32(extra)<<k) << (extra & 31), extra
}

// lengthSymbol is split for a token. The longest match has a symbol of its own,
// and Alt 1 if it was spelt with the one before.
func lengthSymbol(t lz.Token) (symbol uint32, extra uint) {
	if t.Len() == maxMatch && t.Alt() == 0 {
		return lastLength, 0
	}
	symbol, extra = split(uint32(t.Len()-minMatch), lengthScheme)
	return firstLength + symbol, extra
}

// alphabets holds a number for each literal and length, then each distance.
type alphabets [litSymbols + distSymbols]int

func (a *alphabets) lit() []int  { return a[:litSymbols] }
func (a *alphabets) dist() []int { return a[litSymbols:] }

var fixedLengths = func() (a alphabets) {
	copy(a[:], slices.Concat(slices.Repeat([]int{8}, 144), slices.Repeat([]int{9}, 112),
		slices.Repeat([]int{7}, 24), slices.Repeat([]int{8}, 8), slices.Repeat([]int{5}, distSymbols)))
	return a
}()

// histogramOf counts the symbols of a block whose tokens deflate can hold.
func histogramOf(plain []byte, b lz.Block) *alphabets {
	h, pos := &alphabets{endOfBlock: 1}, b.Start
	for _, t := range b.Tokens {
		for _, c := range plain[pos:t.Pos] {
			h[c]++
		}
		length, _ := lengthSymbol(t)
		dist, _ := split(t.Dist-1, distanceScheme)
		h[length]++
		h[litSymbols+dist]++
		pos = t.End()
	}
	for _, c := range plain[pos:b.End] {
		h[c]++
	}
	return h
}

// code is a Huffman code in writing order, or in a table a symbol, and its length.
type code struct{ value, bits uint16 }

// assign gives symbols their canonical codes. The code may be incomplete, as
// that of a block with one distance is.
func assign(codes []code, lengths []int) error {
	var next [maxCodeLen + 2]int
	for _, n := range lengths {
		if n < 0 || n > maxCodeLen {
			return lz.Invalid("bad code length")
		}
		next[n+1] += 1 << maxCodeLen >> n
	}
	next[1] = 0
	for n := 1; n <= maxCodeLen; n++ {
		next[n+1] += next[n]
	}
	if next[maxCodeLen+1] > 1<<maxCodeLen {
		return lz.Invalid("too many codes")
	}
	for s, n := range lengths {
		if codes[s] = (code{}); n > 0 {
			codes[s] = code{bits.Reverse16(uint16(next[n] << 1)), uint16(n)}
			next[n] += 1 << maxCodeLen >> n
		}
	}
	return nil
}

const tableBits = 10

// table decodes a Huffman code. An entry with no bits is no code, or, if it has
// a value, the number of the second table for longer codes with that start.
type table struct {
	first  [1 << tableBits]code
	second [][1 << (maxCodeLen - tableBits)]code
}

func (t *table) build(lengths []int) error {
	var codes [litSymbols]code
	if err := assign(codes[:], lengths); err != nil {
		return err
	}
	clear(t.first[:])
	t.second = append(t.second[:0], [1 << (maxCodeLen - tableBits)]code{})
	for s, c := range codes[:len(lengths)] {
		if c.bits == 0 {
			continue
		}
		entries, at, step := t.first[:], int(c.value), 1<<c.bits
		if c.bits > tableBits {
			link := &t.first[at%len(t.first)]
			if link.value == 0 {
				link.value = uint16(len(t.second))
				t.second = append(t.second, t.second[0])
			}
			entries, at, step = t.second[link.value][:], at>>tableBits, step>>tableBits
		}
		for ; at < len(entries); at += step {
			entries[at] = code{uint16(s), c.bits}
		}
	}
	return nil
}

// lookup gives the symbol that starts window. It has no bits if there is none.
func (t *table) lookup(window uint64) code {
	c := t.first[window%(1<<tableBits)]
	if c.bits == 0 {
		return t.second[c.value][window>>tableBits%(1<<(maxCodeLen-tableBits))]
	}
	return c
}
