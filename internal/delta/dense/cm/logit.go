// Package cm owns the context-mixing models of dense deltas. A context is a hash
// of something that both sides know, such as the last three bytes. A model learns
// what tends to follow each of several contexts, and adds up their evidence.
//
// [Flags] predicts single bits, and [Bytes] the eight bits of a byte. In both, a
// context keeps a one-byte history of the bits seen in it, the history selects a
// learned logit, and the logits are summed. [Nibbles] replaces Bytes for file
// contents in version 2. [Repeats] finds long repeats and guesses for either.
// All arithmetic is integer, so every machine decodes alike.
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
