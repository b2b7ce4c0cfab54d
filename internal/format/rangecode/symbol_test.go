package rangecode

import (
	"math/rand/v2"
	"testing"
)

func TestSymbolsAndBitsRoundTrip(t *testing.T) {
	code := func(c *Coder) {
		rng := rand.New(rand.NewPCG(1, 2))
		for i := range 200_000 {
			var d Distribution
			for s := range Symbols {
				d[s+1] = d[s] + 1 + uint16(rng.IntN(4081))>>rng.IntN(13)
			}
			s, p, bit := rng.Uint32N(Symbols), 1+rng.Uint32N(One-1), rng.IntN(2) == 0
			if c.Symbol(&d, s*uint32(Int(!c.Decoding()))) != s || c.Code(p, bit) != bit {
				t.Fatalf("step %d comes back wrong", i)
			}
		}
	}
	c := NewEncoder()
	code(c)
	code(NewDecoder(c.Finish()))
}

func TestANarrowIntervalIsWidened(t *testing.T) {
	for _, c := range []Coder{{low: 1<<24 - 1, high: 1 << 24}, {low: 5<<24 - 900, high: 5<<24 + 7}, {low: 5<<24 - 7, high: 5<<24 + 900}} {
		if c.widen(); c.high-c.low < leastWidth || len(c.buf) == 0 {
			t.Errorf("got %+v", c)
		}
	}
}
