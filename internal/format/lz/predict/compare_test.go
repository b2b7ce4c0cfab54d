package predict

import (
	"math/rand/v2"
	"testing"
)

func TestVectorComparisonEqualsPortable(t *testing.T) {
	rng, text := rand.New(rand.NewPCG(1, 2)), make([]byte, 300)
	for range 5000 {
		text[rng.IntN(len(text))] = byte(rng.IntN(3) * 127)
		pos := 1 + rng.IntN(len(text)-reach)
		var vector comparison
		for k := range vector.dists {
			vector.dists[k] = 1 + rng.IntN(pos)
		}
		portable := vector
		vector.compareVector(text, pos)
		if portable.comparePortable(text, pos); vector != portable {
			t.Fatalf("at %d the vector code gives %x and the portable code %x", pos, vector.masks, portable.masks)
		}
	}
}
