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

const quarter = 1 << 14

// Mix codes a bit with the weighted sum of the odds of probs, and updates the
// weights and then each of probs.
func (c *Coder) Mix(m *Mixer, probs *[Inputs]*Prob, bit bool) bool {
	var odds [Inputs]int32
	var sum int64
	for i, p := range probs {
		odds[i] = int32(stretch[uint32(*p^half)>>20])
		sum += int64(odds[i]) * int64(m[i]+quarter)
	}
	p := int32(squash[min(max(sum>>16, -maxOdds), maxOdds)+maxOdds])
	bit = c.Code(uint32(p), bit)
	miss := int32(Int(bit))<<16 - p
	for i, p := range probs {
		m[i] += (odds[i]*miss + 1<<15) >> 16
		p.Update(bit)
	}
	return bit
}
