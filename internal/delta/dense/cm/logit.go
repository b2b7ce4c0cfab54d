// Package cm owns the context-mixing models of dense deltas: one for flags, one
// for bytes, and a finder of repeats that guesses for the latter.
//
// Each context keeps a one-byte history of the bits seen in it. A history
// selects a learned logit, and the logits of all contexts are summed. That is a
// logistic mixer without multiplications, which is what makes it fast enough
// for a device to decode. All arithmetic is integer.
//
// Like [rangecode.Coder], every model both encodes and decodes.
package cm

// A logit is ln(p/(1-p)) with 16 fractional bits. Sums may wrap on crafted
// input; they do so alike everywhere.
type logit = int32

// span is the largest logit that [squash] tells apart, with 8 fractional bits.
const span = 2815

// squashed holds 65536/(1+e^-x) for x from -span to span.
var squashed = func() (t [2*span + 1]uint16) {
	const one, step = 1 << 32, 4278222805 // step is e^(-1/256)
	e := uint64(one)
	for x := 0; x <= span; x++ {
		p := min(one<<16/(one+e), 1<<16-1)
		t[span+x], t[span-x] = uint16(p), uint16(1<<16-p)
		e = e * step >> 32
	}
	return t
}()

// squash turns a sum of logits into the probability of a one.
func squash(sum logit) int32 {
	return int32(squashed[min(max(sum>>8, -span), span)+span])
}

// Hash mixes two values into a context.
func Hash(a, b uint32) uint32 {
	h := (a*0x2f0b4c47 ^ b) * 0x9e3779b1
	return h ^ h>>15
}

// rate is the learning rate in 4096ths after n steps. It starts high, since
// many payloads are small.
func rate(n uint32, floor int32) int32 { return floor + int32(160<<14/(n+1<<14)) }
