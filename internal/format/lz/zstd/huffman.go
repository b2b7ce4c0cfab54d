package zstd

import (
	"math/bits"

	"github.com/sheaf/sheaf/internal/format/lz"
)

const maxCodeLen = 11

// code is a Huffman code, or in the decoding table a symbol, and its length.
type code struct{ value, bits uint16 }

// huffman is the code of the literals. A symbol of weight w > 0 has a code of
// depth+1-w bits.
type huffman struct {
	depth   int
	weights [256]int
	codes   [256]code
	table   [1 << maxCodeLen]code
}

// build checks the weights and derives the depth and the codes.
func (h *huffman) build() error {
	var start [maxCodeLen + 2]int
	for _, w := range h.weights {
		if w < 0 || w > maxCodeLen {
			return lz.Invalid("bad Huffman weight")
		}
		start[w+1] += 1 << w >> 1
	}
	for w := range maxCodeLen + 1 {
		start[w+1] += start[w]
	}
	total := start[maxCodeLen+1]
	h.depth = bits.Len(uint(total)) - 1
	if h.depth < 1 || h.depth > maxCodeLen || total != 1<<h.depth || start[2] == 0 {
		return lz.Invalid("incomplete Huffman code")
	}
	for s, w := range h.weights {
		if h.codes[s] = (code{}); w > 0 {
			h.codes[s] = code{uint16(start[w] >> (w - 1)), uint16(h.depth + 1 - w)}
			start[w] += 1 << (w - 1)
		}
	}
	return nil
}

// buildTable prepares for decoding, after build.
func (h *huffman) buildTable() {
	for s, c := range h.codes {
		if c.bits > 0 {
			spare := maxCodeLen - c.bits
			entries := h.table[c.value<<spare : (c.value+1)<<spare]
			for i := range entries {
				entries[i] = code{uint16(s), c.bits}
			}
		}
	}
}

// decode fills dst from one stream.
func (h *huffman) decode(dst []byte, t *tape, stream []byte) error {
	pos, err := t.load(stream)
	if err != nil {
		return err
	}
	const batch = 5 // codes that one load is sure to hold
	for len(dst) > 0 {
		part, window := dst[:min(batch, len(dst))], t.from(pos-56)<<8
		for i := range part {
			c := h.table[window>>(64-maxCodeLen)]
			part[i] = byte(c.value)
			window <<= c.bits & 63
			pos -= int(c.bits)
		}
		dst = dst[len(part):]
	}
	if pos != origin {
		return lz.Invalid("bad end of literals")
	}
	return nil
}

// encode appends one stream. Every literal must have a code.
func (h *huffman) encode(dst, literals []byte) []byte {
	w := lz.BitWriter{Out: dst}
	for i := len(literals) - 1; i >= 0; i-- {
		c := h.codes[literals[i]]
		w.Put(uint32(c.value), uint(c.bits))
	}
	return closeStream(&w)
}

func histogramOf(p []byte) (h [256]int) {
	for _, c := range p {
		h[c]++
	}
	return h
}

// guessWeights gives the weights that libzstd would. They need not be valid.
func guessWeights(histogram *[256]int, depth int) (weights [256]int) {
	lz.CodeLengths(weights[:], histogram[:], depth, true)
	for s, n := range weights {
		if n > 0 {
			weights[s] = depth + 1 - n
		}
	}
	return weights
}
