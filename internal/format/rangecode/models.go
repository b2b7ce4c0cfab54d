package rangecode

import "math/bits"

// Prob is the adaptive probability of a true bit. The zero value is one half.
// It learns quickly at first and then settles: the n-th update moves it by
// 1/(n+1) of the error, down to 1/256.
//
// The top 24 bits hold the probability, with its highest bit inverted, and the
// low 8 count the updates.
type Prob uint32

const (
	half     = 1 << 31
	maxCount = 254
)

var rates = func() (r [256]int32) {
	for n := range r {
		r[n] = int32(One / (n + 2))
	}
	return r
}()

// P is the probability in the scale of [Coder.Code].
func (p Prob) P() uint32 { return uint32(p^half)>>16 | 1 }

// Update moves p towards bit.
func (p *Prob) Update(bit bool) { p.update(bit, maxCount) }

func (p *Prob) update(bit bool, most uint8) {
	n, v := uint8(*p), int64((*p^half)>>8)
	v += (int64(Int(bit))*(1<<24-1) - v) * int64(rates[n]) >> 16
	*p = (Prob(v)<<8 ^ half) | Prob(min(n+1, most))
}

// Tree codes v, which is below len(probs), one bit at a time from the highest,
// each in the context of those before it. len(probs) is a power of two.
func (c *Coder) Tree(probs []Prob, v int) int {
	node := 1
	for mask := len(probs) >> 1; mask > 0; mask >>= 1 {
		node = node<<1 | Int(c.Bit(&probs[node], v&mask != 0))
	}
	return node - len(probs)
}

// Number is an adaptive model of unsigned integers. It learns their bit length
// and the three bits after the leading one. The zero value is ready for use.
type Number struct {
	nonzero Prob
	length  [64]Prob
	leading [64][8]Prob
}

// Number codes v with the model m.
func (c *Coder) Number(m *Number, v uint64) uint64 {
	if !c.Bit(&m.nonzero, v != 0) {
		return 0
	}
	n := c.Tree(m.length[:], bits.Len64(v)-1)
	modelled := min(n, 3)
	rest := n - modelled
	top := 1<<modelled | c.Tree(m.leading[n][:1<<modelled], int(v>>rest))
	return uint64(top)<<rest | c.Raw(rest, v)
}
