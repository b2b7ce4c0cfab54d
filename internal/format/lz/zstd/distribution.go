package zstd

import (
	"bytes"
	"math/bits"

	"github.com/sheaf/sheaf/internal/format/lz"
)

// countCode describes the code of a count, plus one, when left states are
// still to be given out: values below short take n-1 bits and the others n.
func countCode(left int) (n, short int) {
	n = bits.Len(uint(left + 1))
	return n, 1<<n - 2 - left
}

// readDistribution reads the description of a table of the given number of
// symbols. It accepts only the description that appendTo gives.
func readDistribution(r *lz.Reader, symbols, maxLog int) distribution {
	in := lz.BitReader{Src: r.Rest}
	d := distribution{log: in.Get(4) + minTableLog, counts: make([]int, symbols)}
	left := 1 << d.log
	for s := 0; left > 0 && s < symbols; s++ {
		n, short := countCode(left)
		v := in.Get(n - 1)
		if v >= short && in.Get(1) != 0 {
			v += 1<<(n-1) - short
		}
		d.counts[s] = v - 1
		left -= max(v-1, 1-v)
		for run := 3; v == 1 && run == 3; s += run {
			run = in.Get(2)
		}
	}
	if left != 0 || d.log > maxLog || !bytes.Equal(r.Take((in.Pos+7)/8), d.appendTo(nil)) {
		r.Fail("bad FSE table")
	}
	return d
}

// appendTo appends the description of d, which must be valid.
func (d distribution) appendTo(dst []byte) []byte {
	w := lz.BitWriter{Out: dst}
	w.Put(uint32(d.log-minTableLog), 4)
	for s, left := 0, 1<<d.log; left > 0; s++ {
		n, short := countCode(left)
		v := d.counts[s] + 1
		left -= max(v-1, 1-v)
		switch {
		case v < short:
			w.Put(uint32(v), uint(n-1))
		case v < 1<<(n-1):
			w.Put(uint32(v), uint(n))
		default:
			w.Put(uint32(v+short), uint(n))
		}
		for run := 3; v == 1 && run == 3; s += run {
			for run = 0; run < 3 && d.counts[s+run+1] == 0; {
				run++
			}
			w.Put(uint32(run), 2)
		}
	}
	return w.Align(0)
}

// recipe says how a distribution is guessed: its log, and whether the least
// likely symbols are marked as rare.
type recipe byte

const (
	withRare recipe = 0x10
	// withLast counts a block's last sequence, as klauspost/compress does.
	// Only parts use it.
	withLast recipe = 0x20
)

func (r recipe) log() int { return int(r &^ (withRare | withLast)) }

// roundUp is the fraction, in units of 2^-20, above which libzstd rounds a
// small count up.
var roundUp = [8]uint64{0, 473195, 504333, 520860, 550000, 700000, 750000, 830000}

// guess scales a histogram to the table's size. The result need not be valid.
func (r recipe) guess(histogram []int) distribution {
	d := distribution{log: r.log(), counts: make([]int, len(histogram))}
	total := 0
	for _, n := range histogram {
		total += n
	}
	scale, step := 62-d.log, 1<<62/uint64(max(total, 1))
	left, largest := 1<<d.log, 0
	for s, n := range histogram {
		exact := uint64(n) * step
		count := exact >> scale
		if count < 8 && exact-count<<scale > roundUp[count]<<(scale-20) {
			count++
		}
		d.counts[s] = int(count)
		if n > 0 && n <= total>>d.log {
			count, d.counts[s] = 1, r.least()
		}
		if left -= int(count); d.counts[s] > d.counts[largest] {
			largest = s
		}
	}
	if -left < d.counts[largest]>>1 {
		d.counts[largest] += left
	} else {
		r.share(d, histogram, total)
	}
	return d
}

// least is the count of the least likely symbols.
func (r recipe) least() int {
	if r&withRare != 0 {
		return rare
	}
	return 1
}

// share is the guess for when rounding up took too many states from the
// likeliest symbol: unlikely symbols get one state and the others divide the rest.
func (r recipe) share(d distribution, histogram []int, total int) {
	clear(d.counts)
	left, rareUpTo := 1<<d.log, total>>d.log
	giveOne := func(upTo int) {
		for s, n := range histogram {
			if n == 0 || n > upTo || d.counts[s] != 0 {
				continue
			}
			if d.counts[s] = 1; n <= rareUpTo {
				d.counts[s] = r.least()
			}
			left, total = left-1, total-n
		}
	}
	upTo := 3 * total >> (d.log + 1)
	if giveOne(upTo); left > 0 && total/left > upTo {
		giveOne(3 * total / (2 * left))
	}
	if left <= 0 || total == 0 {
		return
	}
	scale := 62 - d.log
	sum := uint64(1)<<(scale-1) - 1
	step := (uint64(left)<<scale + sum) / uint64(total)
	for s, n := range histogram {
		if d.counts[s] == 0 {
			next := sum + uint64(n)*step
			d.counts[s], sum = int(next>>scale-sum>>scale), next
		}
	}
}
