package lz

import "encoding/binary"

// BitWriter appends bits to Out, lowest first, as deflate and zstd pack them.
type BitWriter struct {
	// Out lacks the last bits until Align is called.
	Out  []byte
	bits uint64
	n    uint
}

// Put appends v, which has at most n <= 32 bits.
func (w *BitWriter) Put(v uint32, n uint) {
	w.bits |= uint64(v) << (w.n & 63)
	if w.n += n; w.n >= 32 {
		w.Out = binary.LittleEndian.AppendUint32(w.Out, uint32(w.bits))
		w.bits >>= 32
		w.n -= 32
	}
}

// Len is the number of bits in all.
func (w *BitWriter) Len() int { return 8*len(w.Out) + int(w.n) }

// Align fills the last byte with the low bits of pad and returns Out.
func (w *BitWriter) Align(pad byte) []byte {
	w.Out = AppendUint(w.Out, w.bits|uint64(pad)<<w.n, int(w.n+7)/8)
	w.bits, w.n = 0, 0
	return w.Out
}

// BitReader reads what a [BitWriter] wrote. Past the end of Src it reads zeros.
type BitReader struct {
	Src []byte
	// Pos is the number of bits read.
	Pos int
}

// Peek returns at least the next 57 bits.
func (r *BitReader) Peek() uint64 {
	if i := r.Pos >> 3; i+8 <= len(r.Src) {
		return binary.LittleEndian.Uint64(r.Src[i:]) >> (r.Pos & 7)
	}
	var last [8]byte
	copy(last[:], r.Src[min(r.Pos>>3, len(r.Src)):])
	return binary.LittleEndian.Uint64(last[:]) >> (r.Pos & 7)
}

// Get reads n <= 31 bits.
func (r *BitReader) Get(n int) int {
	v := r.Peek() & (1<<n - 1)
	r.Pos += n
	return int(v)
}

// Overrun reports whether bits past the end were read.
func (r *BitReader) Overrun() bool { return r.Pos > 8*len(r.Src) }
