// Package rangecode owns the adaptive binary range coder of dense deltas and
// the small models built on it. All arithmetic is integer, so equal input gives
// equal bytes on every machine.
//
// One [Coder] type both encodes and decodes. Every method takes the value to
// encode, which a decoder ignores, and returns the value coded. A model is
// therefore written once and cannot differ between the two directions.
//
// Any bytes decode to something: a decoder reads zeros past the end of its
// input. Callers bound the number of values and verify the result.
package rangecode

// One is the probability of a certain event in [Coder.Code].
const One = 1 << 16

// Coder narrows the interval [low, high] by one binary decision at a time.
type Coder struct {
	low, high uint32
	window    uint32 // the four input bytes under the interval
	decoding  bool
	buf       []byte // output so far, or input not yet read
}

// NewEncoder returns a Coder that encodes. [Coder.Finish] gives its bytes.
func NewEncoder() *Coder { return &Coder{high: 1<<32 - 1} }

// NewDecoder returns a Coder that decodes data.
func NewDecoder(data []byte) *Coder {
	c := &Coder{high: 1<<32 - 1, decoding: true, buf: data}
	for range 4 {
		c.read()
	}
	return c
}

// Decoding reports whether c came from [NewDecoder].
func (c *Coder) Decoding() bool { return c.decoding }

// Len is the number of bytes that an encoder has produced so far.
func (c *Coder) Len() int { return len(c.buf) }

// Code codes a bit that is true with probability p/[One], for 0 < p < One.
func (c *Coder) Code(p uint32, bit bool) bool {
	mid := c.low + uint32(uint64(c.high-c.low)*uint64(p)>>16)
	if c.decoding {
		bit = c.window <= mid
	}
	if bit {
		c.high = mid
	} else {
		c.low = mid + 1
	}
	if c.low^c.high < 1<<24 {
		c.shift()
	}
	return bit
}

// shift drops the leading bytes on which both ends of the interval agree.
func (c *Coder) shift() {
	for c.low^c.high < 1<<24 {
		if c.decoding {
			c.read()
		} else {
			c.buf = append(c.buf, byte(c.low>>24))
		}
		c.low <<= 8
		c.high = c.high<<8 | 0xff
	}
}

func (c *Coder) read() {
	c.window <<= 8
	if len(c.buf) > 0 {
		c.window |= uint32(c.buf[0])
		c.buf = c.buf[1:]
	}
}

// Bit codes a bit with the adaptive probability p and updates p.
func (c *Coder) Bit(p *Prob, bit bool) bool {
	bit = c.Code(p.P(), bit)
	p.Update(bit)
	return bit
}

// Raw codes the low n bits of v, highest first, at one bit each.
func (c *Coder) Raw(n int, v uint64) uint64 {
	var got uint64
	for n--; n >= 0; n-- {
		got = got<<1 | uint64(Int(c.Code(One/2, v>>n&1 != 0)))
	}
	return got
}

// Finish ends an encoder and returns the shortest bytes that decode to what it
// was given. The decoder must be told where they end.
func (c *Coder) Finish() []byte {
	if c.low > 0 {
		c.buf = append(c.buf, byte((c.low-1)>>24+1))
	}
	for len(c.buf) > 0 && c.buf[len(c.buf)-1] == 0 {
		c.buf = c.buf[:len(c.buf)-1]
	}
	return c.buf
}

// Int is 1 for true and 0 for false, for building contexts.
func Int(b bool) int {
	if b {
		return 1
	}
	return 0
}
