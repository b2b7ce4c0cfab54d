package xz

import (
	"unsafe"

	"github.com/sheaf/sheaf/internal/format/lz"
)

// An encoding is what the assembly works on.
type encoding struct {
	out            *output
	low            uint64
	width, written uint32
	dict           *byte
	floor          int // of dict in the text, from whose start the tokens count
	pos, end       int // in dict
	tokens         *token
	count          int
}

// token tells the assembly the layout of an [lz.Token].
type token struct{ pos, dist, lengthAndAlt uint32 }

// matchedTrees has two bits for each bit of an expected byte: the number of its literal tree.
var matchedTrees = func() (t [256]uint16) { //nolint:unused // by the assembly
	for expected := range t {
		for i := range 8 {
			t[expected] |= uint16(1+expected>>i&1) << (2 * i)
		}
	}
	return t
}()

// encodeSymbolsFast reports false for a match that LZMA cannot hold, and once the chunk is too long.
//
//go:noescape
func encodeSymbolsFast(m *model, w *encoding) bool

// encodeSymbols gives the results of encodeSymbolsPortable in three fifths of the time.
func (m *model) encodeSymbols(r rangeEncoder, out *output, text []byte, floor int, b lz.Block) (rangeEncoder, error) {
	w := encoding{
		out: out, low: r.low, width: r.width, written: r.pos,
		dict: unsafe.SliceData(text[floor:b.End]), floor: floor, pos: b.Start - floor, end: b.End - floor,
		tokens: (*token)(unsafe.Pointer(unsafe.SliceData(b.Tokens))), count: len(b.Tokens),
	}
	if !encodeSymbolsFast(m, &w) {
		return r, lz.Invalid("an LZMA chunk cannot hold the %d bytes from %d on", b.End-b.Start, b.Start)
	}
	return rangeEncoder{w.low, w.width, w.written}, nil
}
