package lz

import "encoding/binary"

// Reader takes fields from untrusted bytes: a stream's headers, or framing.
// After the first failure it returns zeros, so callers check Err once per step.
type Reader struct {
	// Rest is what has not been read.
	Rest []byte
	// Err is the first failure.
	Err error
}

// Fail records a cause unless there is one already.
func (r *Reader) Fail(cause string) {
	if r.Err == nil {
		r.Err = Invalid("%s", cause)
	}
	r.Rest = nil
}

// Take returns the next n bytes, or nil if there are fewer.
func (r *Reader) Take(n int) []byte {
	if n < 0 || n > len(r.Rest) {
		r.Fail("truncated")
		return nil
	}
	p := r.Rest[:n:n]
	r.Rest = r.Rest[n:]
	return p
}

// Byte returns the next byte.
func (r *Reader) Byte() byte { return byte(r.Uint(1)) }

// Uint returns a little-endian integer of n bytes.
func (r *Reader) Uint(n int) uint64 {
	var v uint64
	for i, c := range r.Take(n) {
		v |= uint64(c) << (8 * i)
	}
	return v
}

// Int returns an unsigned varint of at most limit.
func (r *Reader) Int(limit int) int {
	v, n := binary.Uvarint(r.Rest)
	if n <= 0 || limit < 0 || v > uint64(limit) {
		r.Fail("size out of range")
		return 0
	}
	r.Rest = r.Rest[n:]
	return int(v)
}

// Bytes returns what [Builder.FrameBytes] wrote.
func (r *Reader) Bytes() []byte { return r.Take(r.Int(len(r.Rest))) }

// Expect fails with the given cause unless want comes next.
func (r *Reader) Expect(want []byte, cause string) {
	if string(r.Take(len(want))) != string(want) {
		r.Fail(cause)
	}
}

// AppendUint appends v as a little-endian integer of n bytes.
func AppendUint(dst []byte, v uint64, n int) []byte {
	for i := range n {
		dst = append(dst, byte(v>>(8*i)))
	}
	return dst
}

// Skippable is the length of the skippable frame, as zstd and LZ4 define it,
// at the start of src. It is 0 if there is none or it is cut short.
func Skippable(src []byte) int {
	r := Reader{Rest: src}
	if magic, size := r.Uint(4), r.Uint(4); r.Err == nil && magic&^15 == 0x184d2a50 && size <= uint64(len(r.Rest)) {
		return 8 + int(size)
	}
	return 0
}
