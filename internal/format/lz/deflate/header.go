package deflate

import (
	"bytes"
	"slices"

	"github.com/sheaf/sheaf/internal/format/lz"
)

// The alphabet in which a header gives code lengths: 0 to 15, and three runs.
const (
	repeatLast = 16 + iota
	shortZeros
	longZeros
	runSymbols

	maxRunCodeLen = 7
)

var (
	runOrder = [runSymbols]int{16, 17, 18, 0, 8, 7, 9, 6, 10, 5, 11, 4, 12, 3, 13, 2, 14, 1, 15}
	runExtra = [runSymbols]int{repeatLast: 2, shortZeros: 3, longZeros: 7}
	runLeast = [runSymbols]int{repeatLast: 3, shortZeros: 3, longZeros: 11}
	// The three counts that start a header: their least values and their widths.
	countLeast = [3]int{firstLength, 1, 4}
	countBits  = [3]int{5, 5, 4}
)

// header is the description of a dynamic block's codes.
type header struct {
	lengths    alphabets
	runLengths [runSymbols]int
	counts     [3]int // of the literal, distance and run lengths that are listed
}

// read parses a header, with t as scratch space.
func (h *header) read(in *lz.BitReader, t *table) error {
	*h = header{}
	for i := range h.counts {
		h.counts[i] = countLeast[i] + in.Get(countBits[i])
	}
	for _, s := range runOrder[:h.counts[2]] {
		h.runLengths[s] = in.Get(3)
	}
	if err := t.build(h.runLengths[:]); err != nil {
		return err
	}
	listed, total := make([]int, 0, len(h.lengths)), h.counts[0]+h.counts[1]
	for len(listed) < total {
		c := t.lookup(in.Peek())
		in.Pos += int(c.bits)
		if c.bits == 0 || c.value == repeatLast && len(listed) == 0 {
			return lz.Invalid("bad code lengths")
		}
		v, n := int(c.value), max(runLeast[c.value], 1)+in.Get(runExtra[c.value])
		if v == repeatLast {
			v = listed[len(listed)-1]
		} else if v > repeatLast {
			v = 0
		}
		for range n {
			listed = append(listed, v)
		}
	}
	if len(listed) > total || in.Overrun() {
		return lz.Invalid("bad code lengths")
	}
	copy(h.lengths.lit(), listed[:h.counts[0]])
	copy(h.lengths.dist(), listed[h.counts[0]:])
	return nil
}

// run is a symbol of a header and the value of its extra bits.
type run struct{ symbol, extra int }

// appendRuns codes lengths with the longest runs first.
func appendRuns(runs []run, lengths []int) []run {
	for i, v := range lengths {
		if i > 0 && lengths[i-1] == v {
			continue
		}
		n := 1
		for i+n < len(lengths) && lengths[i+n] == v {
			n++
		}
		symbols := []int{longZeros, shortZeros}
		if v != 0 {
			runs, n, symbols = append(runs, run{symbol: v}), n-1, []int{repeatLast}
		}
		for _, s := range symbols {
			for n >= runLeast[s] {
				extra := min(n-runLeast[s], 1<<runExtra[s]-1)
				runs, n = append(runs, run{s, extra}), n-runLeast[s]-extra
			}
		}
		for range n {
			runs = append(runs, run{symbol: v})
		}
	}
	return runs
}

// used is the length of lengths without its trailing zeros, or least.
func used(lengths []int, least int) int {
	n := len(lengths)
	for n > least && lengths[n-1] == 0 {
		n--
	}
	return n
}

// derive builds a header in the given style from a block's histogram, and
// writes it. Each guess is passed to correct, with the part of h that it is a
// guess of, before anything is derived from it.
func (h *header) derive(w *lz.BitWriter, s style, histogram *alphabets, correct func(guess, part []int)) error {
	settle := func(guess, part []int) {
		correct(guess, part)
		copy(part, guess)
	}
	var lengths alphabets
	s.guess(lengths.lit(), histogram.lit(), maxCodeLen)
	s.guess(lengths.dist(), histogram.dist(), maxCodeLen)
	settle(lengths[:], h.lengths[:])
	lits, dists := used(lengths.lit(), firstLength), used(lengths.dist(), 1)
	settle([]int{lits, dists}, h.counts[:2])
	if h.counts[0] < lits || h.counts[0] > litSymbols || h.counts[1] < dists || h.counts[1] > distSymbols ||
		slices.Min(lengths[:]) < 0 || slices.Max(lengths[:]) > maxCodeLen {
		return lz.Invalid("bad code lengths")
	}
	first, second := lengths.lit()[:h.counts[0]], lengths.dist()[:h.counts[1]]
	if s == styleSorted {
		first, second = slices.Concat(first, second), nil
	}
	runs := appendRuns(appendRuns(make([]run, 0, len(lengths)), first), second)
	var runHistogram, runLengths, listed [runSymbols]int
	for _, r := range runs {
		runHistogram[r.symbol]++
	}
	s.guess(runLengths[:], runHistogram[:], maxRunCodeLen)
	settle(runLengths[:], h.runLengths[:])
	for i, symbol := range runOrder {
		listed[i] = runLengths[symbol]
	}
	least := used(listed[:], countLeast[2])
	settle([]int{least}, h.counts[2:])
	if h.counts[2] < least || h.counts[2] > runSymbols || slices.Max(listed[:]) > maxRunCodeLen {
		return lz.Invalid("bad code lengths")
	}
	return h.write(w, listed[:h.counts[2]], runs)
}

func (h *header) write(w *lz.BitWriter, listed []int, runs []run) error {
	var codes [runSymbols]code
	if err := assign(codes[:], h.runLengths[:]); err != nil {
		return err
	}
	for i, n := range h.counts {
		w.Put(uint32(n-countLeast[i]), uint(countBits[i]))
	}
	for _, n := range listed {
		w.Put(uint32(n), 3)
	}
	for _, r := range runs {
		c := codes[r.symbol]
		if c.bits == 0 {
			return lz.Invalid("code length without a code")
		}
		w.Put(uint32(c.value)|uint32(r.extra)<<c.bits, uint(c.bits)+uint(runExtra[r.symbol]))
	}
	return nil
}

// copyBits copies the bits of in up to the position end.
func copyBits(w *lz.BitWriter, in lz.BitReader, end int) {
	for in.Pos < end {
		n := min(end-in.Pos, 24)
		w.Put(uint32(in.Get(n)), uint(n))
	}
}

// flawless is the length of a style and four empty lists of corrections.
const flawless = 5

// framing describes h, which was read from in up to end, in its shortest style.
func (h *header) framing(in lz.BitReader, end int, histogram *alphabets) []byte {
	var original lz.BitWriter
	copyBits(&original, in, end)
	want := original.Align(0)
	best := append([]byte{byte(styleVerbatim)}, want...)
	for s := styleZlib; s < styleVerbatim && len(best) > flawless; s++ {
		var w lz.BitWriter
		var trial lz.Builder
		trial.Frame(byte(s))
		err := h.derive(&w, s, histogram, func(guess, actual []int) {
			trial.FrameCorrections(guess, actual)
			copy(guess, actual)
		})
		if err == nil && w.Len() == end-in.Pos && bytes.Equal(w.Align(0), want) && len(trial.Framing) < len(best) {
			best = trial.Framing
		}
	}
	return best
}

// unframe reads what framing gave and writes the header.
func (h *header) unframe(w *lz.BitWriter, r *lz.Reader, histogram *alphabets) error {
	if s := style(r.Int(int(styleVerbatim))); s != styleVerbatim {
		return h.derive(w, s, histogram, func(guess, _ []int) { r.Correct(guess) })
	}
	in := lz.BitReader{Src: r.Rest}
	if err := h.read(&in, new(table)); err != nil {
		return err
	}
	copyBits(w, lz.BitReader{Src: r.Take((in.Pos + 7) / 8)}, in.Pos)
	return nil
}
