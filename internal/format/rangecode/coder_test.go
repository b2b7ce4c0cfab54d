package rangecode

import (
	"math"
	"math/rand/v2"
	"testing"

	"pgregory.net/rapid"
)

// models codes each value in every way that the package offers.
type models struct {
	number Number
	tree   [16]Prob
	probs  [Inputs][4]Prob
	mixer  Mixer
}

func (m *models) code(c *Coder, v uint64, p uint32) [5]uint64 {
	number := c.Number(&m.number, v)
	var probs [Inputs]*Prob
	for i := range probs {
		probs[i] = &m.probs[i][number>>i&3]
	}
	return [5]uint64{
		number, c.Raw(64, v), uint64(c.Tree(m.tree[:], int(v&15))),
		uint64(Int(c.Code(p, v&1 != 0))), uint64(Int(c.Mix(&m.mixer, &probs, v&2 != 0))),
	}
}

func TestValuesRoundTrip(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		values := rapid.SliceOf(rapid.Uint64()).Draw(t, "values")
		p := rapid.Uint32Range(1, One-1).Draw(t, "p")
		var sender, receiver models
		e := NewEncoder()
		for _, v := range values {
			sender.code(e, v, p)
		}
		d := NewDecoder(e.Finish())
		for _, v := range values {
			if got, want := receiver.code(d, 0, p), [5]uint64{v, v, v & 15, v & 1, v >> 1 & 1}; got != want {
				t.Fatalf("decoded %v, want %v", got, want)
			}
		}
	})
}

func TestSizeIsNearEntropy(t *testing.T) {
	const n = 200_000
	for _, p := range []float64{0.5, 0.1, 0.99} {
		rng := rand.New(rand.NewPCG(1, 2))
		var single Prob
		var contexts [Inputs][2]Prob
		var mixer Mixer
		alone, mixed := NewEncoder(), NewEncoder()
		for range n {
			// The mixer must find the one context that tells whether the bit is flipped.
			bit := rng.Float64() < p
			var probs [Inputs]*Prob
			for i := range probs {
				probs[i] = &contexts[i][rng.IntN(2)]
			}
			alone.Bit(&single, bit)
			mixed.Mix(&mixer, &probs, bit != (probs[3] == &contexts[3][0]))
		}
		entropy := -n * (p*math.Log2(p) + (1-p)*math.Log2(1-p)) / 8
		if a, m := float64(len(alone.Finish())), float64(len(mixed.Finish())); a > 1.05*entropy || m > 1.3*entropy {
			t.Errorf("p=%v: %v bytes alone and %v mixed for an entropy of %.0f", p, a, m, entropy)
		}
	}
}
