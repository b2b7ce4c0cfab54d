package cm

import (
	"github.com/sheaf/sheaf/internal/format/rangecode"
	"github.com/sheaf/sheaf/internal/memory"
)

// Flags predicts single bits.
type Flags struct {
	table   []history
	weights []weights
	direct  []logit
	steps   uint32
}

// NewFlags returns a model with 2^tableBits histories, the given number of
// weight sets, and that many direct contexts.
func NewFlags(tableBits, sets, directs int) *Flags {
	return &Flags{table: memory.Table[history](1 << tableBits), weights: newWeights(sets), direct: make([]logit, directs)}
}

// Code codes bit. The direct context has a logit of its own, which suits what
// is small and stationary.
func (m *Flags) Code(c *rangecode.Coder, ctx *Contexts, set, direct int, bit bool) bool {
	t, mask, w := m.table, uint32(len(m.table)-1), &m.weights[set]
	h0, h1, h2 := &t[ctx[0]&mask], &t[ctx[1]&mask], &t[ctx[2]&mask]
	h3, h4, h5 := &t[ctx[3]&mask], &t[ctx[4]&mask], &t[ctx[5]&mask]
	s0, s1, s2, s3, s4, s5 := *h0, *h1, *h2, *h3, *h4, *h5
	d := &m.direct[direct]
	p := squash(*d + w[0][s0] + w[1][s1] + w[2][s2] + w[3][s3] + w[4][s4] + w[5][s5])
	bit = c.Code(uint32(p), bit)

	y := rangecode.Int(bit) & 1
	m.steps = min(m.steps+1, 1<<30)
	step := ((int32(y)<<16-p)*rate(m.steps>>2, 16) + 1<<11) >> 12
	*d += step
	w[0][s0] += step
	w[1][s1] += step
	w[2][s2] += step
	w[3][s3] += step
	w[4][s4] += step
	w[5][s5] += step
	n := &next[y]
	*h0, *h1, *h2, *h3, *h4, *h5 = n[s0], n[s1], n[s2], n[s3], n[s4], n[s5]
	return bit
}
