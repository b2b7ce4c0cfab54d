package zstd

import (
	"math/bits"

	"github.com/sheaf/sheaf/internal/format/lz"
)

const (
	minTableLog = 5
	maxTableLog = 9
	maxStates   = 1 << maxTableLog
	maxSymbols  = 64
	// rare is the count of a symbol that is less likely than one state.
	rare = -1
)

// distribution is the number of states of each symbol of an FSE table.
type distribution struct {
	log    int
	counts []int
}

// cell is a state as the decoder sees it.
type cell struct {
	next         uint16 // plus the bits read
	symbol, bits uint8
}

// fse is a table for both directions.
type fse struct {
	log   uint8
	cells [maxStates]cell
	// states lists the states of each symbol in turn, from first[symbol] on.
	states       [maxStates]uint16
	first, count [maxSymbols]uint16
}

// single is the distribution of RLE mode: one state that takes no bits.
func single(symbol byte) distribution {
	return distribution{counts: append(make([]int, symbol), 1)}
}

func (t *fse) build(d distribution) error {
	size, total := 1<<d.log, 0
	t.log, t.count = uint8(d.log), [maxSymbols]uint16{}
	for s, n := range d.counts {
		if n < rare || n > size {
			return lz.Invalid("bad FSE table")
		}
		t.first[s], t.count[s] = uint16(total), uint16(max(n, -n))
		total += max(n, -n)
	}
	if total != size {
		return lz.Invalid("bad FSE table")
	}
	t.spread(d)
	var seen [maxSymbols]uint16
	for state := range t.cells[:size] {
		c := &t.cells[state]
		t.states[t.first[c.symbol]+seen[c.symbol]] = uint16(state)
		x := t.count[c.symbol] + seen[c.symbol]
		c.bits = uint8(d.log + 1 - bits.Len16(x))
		c.next = x<<c.bits - uint16(size)
		seen[c.symbol]++
	}
	return nil
}

// spread gives each state its symbol.
func (t *fse) spread(d distribution) {
	size := 1 << d.log
	free := size
	for s, n := range d.counts {
		if n == rare {
			free--
			t.cells[free].symbol = uint8(s)
		}
	}
	pos, step := 0, size>>1+size>>3+3
	for s, n := range d.counts {
		for range n {
			t.cells[pos].symbol = uint8(s)
			for pos = (pos + step) & (size - 1); pos >= free; {
				pos = (pos + step) & (size - 1)
			}
		}
	}
}

// rank is the place of a state among those of its symbol. The last state of a
// stream is the encoder's free choice, and the usual one has rank 0.
func (t *fse) rank(state uint32) int {
	c := t.cells[state]
	return (int(c.next)+1<<t.log)>>c.bits - int(t.count[c.symbol])
}

// state reverses rank.
func (t *fse) state(symbol uint8, rank int) uint32 {
	return uint32(t.states[(int(t.first[symbol%maxSymbols])+rank)%maxStates])
}

// back returns the state of symbol that leads to state, and the bits that a
// decoder reads on the way. The symbol must have states.
func (t *fse) back(state uint32, symbol uint8) (prev, v uint32, n uint) {
	count := uint32(t.count[symbol%maxSymbols])
	x := state + 1<<(t.log&15)
	n = uint(int(t.log) + 1 - bits.Len32(count))
	n -= uint((x>>(n&15) - count) >> 31)
	return t.state(symbol, int(x>>(n&15)-count)), x & (1<<(n&15) - 1), n
}

// covers reports whether every symbol of a histogram has states.
func (t *fse) covers(histogram []int) bool {
	for s, n := range histogram {
		if n > 0 && t.count[s] == 0 {
			return false
		}
	}
	return true
}
