package cm

// A history stands for the bits seen in one context: how many zeros and ones,
// older ones discounted, and which came last. 0 is the empty history.
type history = uint8

type counts struct {
	n    [2]int
	last int
}

// mostCounts[k] bounds the larger count where the smaller is k.
var mostCounts = [...]int{40, 20, 12, 8, 6, 5}

func (c counts) after(bit int) counts {
	c.last = bit
	c.n[bit]++
	c.n[1-bit] = min(c.n[1-bit], 2+c.n[1-bit]/3)
	for {
		larger := bit
		if c.n[1-bit] > c.n[bit] {
			larger = 1 - bit
		}
		if k := c.n[1-larger]; k < len(mostCounts) && c.n[larger] <= mostCounts[k] {
			return c
		}
		c.n[larger]--
	}
}

// next gives the history that follows a bit, and prior the logit that a
// history starts with. Histories are numbered breadth first, so a higher number
// has seen more.
var next, prior = func() (next [2][256]history, prior [256]logit) {
	all, number := []counts{{}}, map[counts]int{{}: 0}
	for h := 0; h < len(all); h++ {
		for bit := range 2 {
			c := all[h].after(bit)
			if _, ok := number[c]; !ok {
				number[c] = len(all)
				all = append(all, c)
			}
			next[bit][h] = history(number[c])
		}
		n := all[h].n
		prior[h] = logit((n[1] - n[0]) << 16 / (n[0] + n[1] + 1))
	}
	return next, prior
}()

// Orders is the number of hashed contexts that a model mixes.
const Orders = 6

// Contexts are the hashes under which a symbol is predicted.
type Contexts [Orders]uint32

// weights hold, for each context, the logit of each history.
type weights [Orders][256]logit

func newWeights(sets int) []weights {
	w := make([]weights, sets)
	for set := range w {
		for order := range Orders {
			w[set][order] = prior
		}
	}
	return w
}
