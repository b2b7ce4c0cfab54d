package cm

import (
	"math/rand/v2"
	"testing"

	"github.com/sheaf/sheaf/internal/format/rangecode"
)

// A delta that is made on one machine must apply on any other.
func TestVectorSoftmaxEqualsPortable(t *testing.T) {
	rng := rand.New(rand.NewPCG(1, 2))
	for round := range 20_000 {
		var rows [2][4]row
		var models [2]softmax
		spread := rng.IntN(16) // from scores that saturate down to nearly equal ones
		for i := range rangecode.Symbols {
			for k := range rows[0] {
				rows[0][k][i] = int16(rng.Uint32()) >> spread
			}
			models[0].bonus[i] = int16(rng.Uint32()) >> spread
		}
		for k := range models[0].rates {
			models[0].rates[k] = int16(rng.IntN(15_000))
		}
		rows[1], models[1] = rows[0], models[0]
		last := 2 + rng.IntN(2) // two contexts may share a row
		for i := range models {
			models[i].rows = [4]*row{&rows[i][0], &rows[i][1], &rows[i][2], &rows[i][last]}
		}
		value := rng.Uint32N(rangecode.Symbols)
		models[0].predict()
		models[0].learn(value)
		models[1].predictPortable()
		models[1].learnPortable(value)
		if models[0].rows = models[1].rows; models[0] != models[1] || rows[0] != rows[1] {
			t.Fatalf("round %d: the vector code gives %v and %v, the portable code %v and %v",
				round, models[0].distribution, rows[0], models[1].distribution, rows[1])
		}
	}
}

// Scores that creep to their limit show only after many bytes, as a model that gets worse.
func TestNibblesDoNotWearOut(t *testing.T) {
	rng, c, m := rand.New(rand.NewPCG(3, 4)), rangecode.NewEncoder(), NewNibbles(16, 1)
	var costs [6]int
	for i := range costs {
		before := c.Len()
		for range 100_000 {
			m.Code(c, &Prediction{}, byte(rng.ExpFloat64()*3))
		}
		costs[i] = c.Len() - before
	}
	if costs[len(costs)-1] > costs[0]*102/100 {
		t.Errorf("equal stretches of one source cost %v bytes", costs)
	}
}
