package predict

import (
	"math/bits"

	"github.com/sheaf/sheaf/internal/format/lz"
	"github.com/sheaf/sheaf/internal/format/rangecode"
)

// question names a kind of binary decision. The values, like every context in
// this package, are part of the format.
type question int

const (
	askFraming question = iota
	askSameLiteral
	askSameMatch
	askLiteral
	askBlindLiteral
	askCandidate
	askFull
	askLength
	questions
)

const (
	probBits  = 18
	mixerSets = 64
	families  = lz.LZ4 + 1
	golden    = 0x9e3779b97f4a7c15
)

// familyModel is what is learnt separately for each family.
type familyModel struct {
	mixers   [questions][mixerSets]rangecode.Mixer
	quick    [2][4][8][8][8]rangecode.Prob // see confirm
	sameRun  [2]rangecode.Prob
	run      rangecode.Number
	long     rangecode.Number
	hasAlt   [noSlot + 1][4][2]rangecode.Prob
	alt      [lz.MaxAlt + 1]rangecode.Prob
	stranger strangerModel
	profile  profileModel
	framing  framingModel
	followed *followModel // made on first use
}

// decide codes a bit by mixing the probabilities of six contexts with the
// given set of weights.
func (w *walk) decide(q question, set int, bit bool, a, b, c, d, e, f uint64) bool {
	salt, probs := uint64(int(q)<<3|int(w.family))<<3, w.probs
	slot := func(i, context uint64) *rangecode.Prob {
		return &probs[(context<<9+salt+i)*golden>>(64-probBits)]
	}
	return w.c.Mix(&w.model.mixers[q][set&(mixerSets-1)],
		&[...]*rangecode.Prob{slot(0, a), slot(1, b), slot(2, c), slot(3, d), slot(4, e), slot(5, f)}, bit)
}

// A context is a number whose digits in base 256 are its features.

func of2(a, b int) uint64             { return uint64(a)<<8 + uint64(b) }
func of3(a, b, c int) uint64          { return of2(a, b)<<8 + uint64(c) }
func of4(a, b, c, d int) uint64       { return of2(a, b)<<16 + of2(c, d) }
func of5(a, b, c, d, e int) uint64    { return of3(a, b, c)<<16 + of2(d, e) }
func of6(a, b, c, d, e, f int) uint64 { return of3(a, b, c)<<24 + of3(d, e, f) }

func flag(b bool) int { return rangecode.Int(b) }

// width is the number of bits of n.
func width(n int) int { return bits.Len(uint(n)) }

// scale is 0 to 15: exact up to 7, then two steps to a power of two.
func scale(n int) int {
	if n < 8 {
		return n
	}
	return min(2*width(n)+n>>(width(n)-2)&1, 15)
}

// clamp maps -reach..reach to 0..2*reach, and other values to the ends.
func clamp(v, reach int) int { return min(max(v, -reach), reach) + reach }
