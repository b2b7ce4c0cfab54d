package zstd

import (
	"bytes"
	"math/bits"

	"github.com/sheaf/sheaf/internal/format/lz"
)

const (
	maxWeightLog = 6
	// A description that starts with this byte or more lists 4-bit weights.
	directWeights = 128

	// The framing gives the form of a Huffman description as a recipe for the
	// table of its weights, or as one of these.
	formDirect   recipe = 0
	formVerbatim recipe = 1
)

// read takes a description from r and builds the code.
func (h *huffman) read(r *lz.Reader, t *tape) error {
	h.weights = [256]int{}
	var listed int
	if head := int(r.Byte()); head >= directWeights {
		listed = head - directWeights + 1
		for i, c := range r.Take((listed + 1) / 2) {
			h.weights[2*i], h.weights[2*i+1] = int(c>>4), int(c&15)
		}
	} else {
		var err error
		if listed, err = h.readPacked(&lz.Reader{Rest: r.Take(head)}, t); err != nil {
			return err
		}
	}
	if r.Err != nil {
		return r.Err
	}
	// The last weight is what completes the code.
	sum := uint(0)
	for _, w := range h.weights[:listed] {
		sum += 1 << w >> 1
	}
	h.weights[listed] = bits.Len(1<<bits.Len(sum) - sum)
	return h.build()
}

// readPacked reads weights that two FSE states code in turn, and counts them.
func (h *huffman) readPacked(r *lz.Reader, t *tape) (int, error) {
	d := readDistribution(r, maxCodeLen+1, maxWeightLog)
	if r.Err != nil {
		return 0, r.Err
	}
	var table fse
	if err := table.build(d); err != nil {
		return 0, err
	}
	pos, err := t.load(r.Rest)
	if err != nil {
		return 0, err
	}
	var state, other uint32
	state, pos = t.get(pos, table.log)
	other, pos = t.get(pos, table.log)
	for n := 0; pos >= origin && n < 254; n++ {
		c := table.cells[state]
		h.weights[n] = int(c.symbol)
		if state, pos = t.get(pos, c.bits); pos < origin {
			h.weights[n+1] = int(table.cells[other].symbol)
			return n + 2, nil
		}
		state, other = other, state+uint32(c.next)
	}
	return 0, lz.Invalid("bad Huffman weights")
}

// describe returns the description of a valid code in the given form, or nil.
func (h *huffman) describe(form recipe) []byte {
	listed := h.weights[:]
	for listed[len(listed)-1] == 0 {
		listed = listed[:len(listed)-1]
	}
	listed = listed[:len(listed)-1]
	if form != formDirect {
		return packWeights(listed, form)
	}
	if len(listed) > 256-directWeights {
		return nil
	}
	out := make([]byte, 1+(len(listed)+1)/2)
	out[0] = byte(directWeights + len(listed) - 1)
	for i, w := range listed {
		out[1+i/2] |= byte(w << 4 >> (i % 2 * 4))
	}
	return out
}

func packWeights(weights []int, form recipe) []byte {
	if form.log() < minTableLog || form.log() > maxWeightLog || len(weights) < 2 {
		return nil
	}
	histogram := make([]int, maxCodeLen+1)
	for _, w := range weights {
		histogram[w]++
	}
	d := form.guess(histogram)
	var table fse
	if table.build(d) != nil || !table.covers(histogram) {
		return nil
	}
	w := lz.BitWriter{Out: d.appendTo([]byte{0})}
	var states [2]uint32
	for i := len(weights) - 1; i >= 0; i-- {
		if i >= len(weights)-2 {
			states[i%2] = table.state(uint8(weights[i]), 0)
			continue
		}
		prev, v, n := table.back(states[i%2], uint8(weights[i]))
		w.Put(v, n)
		states[i%2] = prev
	}
	w.Put(states[1], uint(table.log))
	w.Put(states[0], uint(table.log))
	out := closeStream(&w)
	if len(out) > directWeights {
		return nil
	}
	out[0] = byte(len(out) - 1)
	return out
}

// frame records the code that description gave, for these literals.
func (h *huffman) frame(out *lz.Builder, description, literals []byte) {
	for _, form := range []recipe{minTableLog, maxWeightLog, formDirect, minTableLog | withRare, maxWeightLog | withRare} {
		if bytes.Equal(h.describe(form), description) {
			histogram := histogramOf(literals)
			guess := guessWeights(&histogram, h.depth)
			out.Frame(byte(form), byte(h.depth))
			out.FrameCorrections(guess[:], h.weights[:])
			return
		}
	}
	out.Frame(byte(formVerbatim))
	out.Frame(description...)
}

// unframe reverses frame: it builds the code and returns its description.
func (h *huffman) unframe(r *lz.Reader, t *tape, histogram *[256]int) ([]byte, error) {
	form := recipe(r.Byte())
	if form == formVerbatim {
		start := r.Rest
		err := h.read(r, t)
		return start[:len(start)-len(r.Rest)], err
	}
	h.weights = guessWeights(histogram, r.Int(maxCodeLen))
	r.Correct(h.weights[:])
	if err := h.build(); err != nil {
		return nil, err
	}
	if description := h.describe(form); description != nil {
		return description, nil
	}
	return nil, lz.Invalid("Huffman code does not fit its form")
}
