package predictor

import (
	"math/bits"

	"github.com/sheaf/sheaf/internal/format/rangecode"
)

// The questions that are mixed from several contexts.
const (
	askRight = iota
	askDropped
	askSameStart
	askLater
	askAtOnce
	askSameDist
	askListed
	askLength
	askRank
	askWhole
	questions
)

const tableBits = 16

// models is what a walk learns. It starts empty for each part.
type models struct {
	steady [16]rangecode.Prob
	table  [1 << tableBits]rangecode.Prob
	mixers [questions]rangecode.Mixer
	alt    [4][2][4]rangecode.Prob

	later, earlier, dist, length, shortfall rangecode.Number
}

// decide codes an answer in six contexts.
func (w *walk) decide(question int, answer bool, c0, c1, c2, c3, c4, c5 int) bool {
	var probs [rangecode.Inputs]*rangecode.Prob
	for i, context := range [...]int{c0, c1, c2, c3, c4, c5} {
		probs[i] = &w.models.table[slot(uint64(context)<<8|uint64(question<<3|i), 8, factor8, tableBits)]
	}
	return w.coder.Mix(&w.models.mixers[question], &probs, answer)
}

// number codes v, and cuts what a decoder gets to a size that cannot overflow.
func (w *walk) number(m *rangecode.Number, v int) int {
	return int(min(w.coder.Number(m, uint64(v)), 1<<30))
}

// join makes one context of three numbers below 256.
func join(a, b, c int) int { return a<<16 | b<<8 | c }

// scale is n for small numbers, and grows by two for each doubling above 16.
func scale(n int) int {
	if n < 16 {
		return n
	}
	width := bits.Len(uint(n))
	return 6 + 2*width + n>>(width-2)&1
}
