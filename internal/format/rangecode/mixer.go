package rangecode

// Inputs is the number of probabilities that a [Mixer] joins.
const Inputs = 6

// Odds are natural logarithms of p/(1-p) in units of 1/256.
const maxOdds = 11 * 256

var squash, stretch = func() (sq [2*maxOdds + 1]uint16, st [1 << 12]int16) {
	const decay = 4278222805 // 2^32 / e^(1/256)
	for x, e := 0, uint64(1<<32); x <= maxOdds; x, e = x+1, e*decay>>32 {
		p := uint16(min(1<<48/(1<<32+e), One-1))
		sq[maxOdds+x], sq[maxOdds-x] = p, -p
	}
	x := 0
	for i := range st {
		for int(sq[x]) < i<<4+8 {
			x++
		}
		st[i] = int16(x - maxOdds)
	}
	return sq, st
}()

// Mixer learns how far to trust each of several probabilities of one bit. It
// holds weights in units of 2^-16, less one quarter, so the zero value is ready.
type Mixer [Inputs]int32

const (
	quarter = 1 << 14
	// Mixed probabilities stay nimble: the weights supply the long memory.
	mixedCount = 20
)

func (p Prob) odds() int64 { return int64(stretch[uint32(p^half)>>20]) }

func nudge(odds, miss int64) int32 { return int32((odds*miss + 1<<14) >> 15) }

// Mix codes a bit with the weighted sum of the odds of probs, and updates the
// weights and then each of probs. The compiler does not unroll loops, and this
// is the hottest code of a dense delta, so they are written out.
func (c *Coder) Mix(m *Mixer, probs *[Inputs]*Prob, bit bool) bool {
	o0, o1, o2, o3, o4, o5 := probs[0].odds(), probs[1].odds(), probs[2].odds(), probs[3].odds(), probs[4].odds(), probs[5].odds()
	sum := o0*int64(m[0]+quarter) + o1*int64(m[1]+quarter) + o2*int64(m[2]+quarter) +
		o3*int64(m[3]+quarter) + o4*int64(m[4]+quarter) + o5*int64(m[5]+quarter)
	p := squash[min(max(sum>>16, -maxOdds), maxOdds)+maxOdds]
	bit = c.Code(uint32(p), bit)
	miss := int64(Int(bit))<<16 - int64(p)
	m[0] += nudge(o0, miss)
	m[1] += nudge(o1, miss)
	m[2] += nudge(o2, miss)
	m[3] += nudge(o3, miss)
	m[4] += nudge(o4, miss)
	m[5] += nudge(o5, miss)
	probs[0].update(bit, mixedCount)
	probs[1].update(bit, mixedCount)
	probs[2].update(bit, mixedCount)
	probs[3].update(bit, mixedCount)
	probs[4].update(bit, mixedCount)
	probs[5].update(bit, mixedCount)
	return bit
}
