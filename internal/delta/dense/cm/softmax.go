package cm

import "github.com/sheaf/sheaf/internal/format/rangecode"

// A row holds a score for each value of a nibble: the binary logarithm of its
// weight, with 11 fractional bits.
type row [rangecode.Symbols]int16

// A softmax turns the sum of some rows into the distribution of a nibble, and
// then moves each row towards the value that came. One row is one or two vector
// registers. The assembly relies on the layout, and gives the same results as
// the portable code bit for bit.
type softmax struct {
	rows [4]*row
	// rates are the learning rates of the rows, and then that of misses, in 2048ths.
	rates [8]int16
	// shares are the weights of the values, of which the greatest is 4080. The
	// distribution adds one to each, so that any value can be coded.
	shares [rangecode.Symbols]uint16
	// bonus is a further row that predict counts twice and uses up, and misses is what learn would
	// add to it. Only the first 16 entries count. The others let a caller index
	// with any byte, and so pass over a guess that is out of the running without a branch.
	bonus, misses [256]int16
	distribution  rangecode.Distribution
}

// fractions[i] is 255·2^(-i/16).
var fractions = [16]uint8{255, 244, 234, 224, 214, 205, 197, 188, 180, 173, 165, 158, 152, 145, 139, 133}

func saturated(v int32) int16 { return int16(min(max(v, -1<<15), 1<<15-1)) }

// times multiplies by a fraction of 2^15, and rounds.
func times(v, fraction int16) int32 { return (int32(v)*int32(fraction) + 1<<14) >> 15 }

func (m *softmax) predictPortable() {
	var sums row
	best := int16(-1 << 15)
	for i := range sums {
		sum := saturated(2 * int32(m.bonus[i]))
		for _, r := range &m.rows {
			sum = saturated(int32(sum) + int32(r[i]))
		}
		sums[i], best, m.bonus[i] = sum, max(best, sum), 0
	}
	for i, sum := range &sums {
		behind := uint16(best - sum)
		m.shares[i] = uint16(fractions[behind>>7&15]) << 4 >> (behind >> 11)
		m.distribution[i+1] = m.distribution[i] + m.shares[i] + 1
	}
}

// Small steps down round to nothing, so the scores of a busy row would all creep
// up to the limit. Each update therefore lowers the whole row, which changes no
// probability, by the score of the value that came, shifted by levelShift.
const levelShift = 6

// certain is the probability 1.
const certain = 32639

// unit is the fraction that converts eight times a share into a probability.
func (m *softmax) unit() int16 {
	return int16((1<<15 - 1) * 4080 / uint32(m.distribution[rangecode.Symbols]-rangecode.Symbols))
}

func (m *softmax) learnPortable(value uint32) {
	var misses row
	unit := m.unit()
	for i, share := range &m.shares {
		misses[i] = int16(certain*int32(rangecode.Int(uint32(i) == value)) - times(int16(share<<3), unit))
		m.misses[i] = int16(times(misses[i], m.rates[len(m.rows)]))
	}
	for k, r := range &m.rows {
		level := int32(r[value] >> levelShift)
		for i, miss := range &misses {
			r[i] = saturated(int32(r[i]) + times(miss, m.rates[k]) - level)
		}
	}
}
