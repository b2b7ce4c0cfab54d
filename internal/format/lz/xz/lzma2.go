package xz

import (
	"encoding/binary"
	"sync"

	"github.com/sheaf/sheaf/internal/format/lz"
)

const (
	maxChunkPacked = 1 << 16
	maxChunkPlain  = 1 << 21
)

// control is the first byte of an LZMA2 chunk, without its size bits.
type control byte

const (
	endOfChunks control = 0x00
	storedFresh control = 0x01 // resets the dictionary
	stored      control = 0x02
	packed      control = 0x80
	packedState control = 0xa0 // resets the model
	packedProps control = 0xc0 // and brings properties
	packedFresh control = 0xe0 // and resets the dictionary
	sizeBits            = 0x1f
)

// chunk is what the framing keeps of an LZMA2 chunk.
type chunk struct {
	control control
	props   byte
	size    int
}

func (c chunk) resetsDictionary() bool { return c.control == storedFresh || c.control == packedFresh }

// coder is the state of one block's chunks.
type coder struct {
	model
	in                      input
	out                     output
	hasDictionary, hasProps bool
}

// Modules come by the thousand and a coder is larger than most of them.
var coders = sync.Pool{New: func() any { return new(coder) }}

func newCoder() *coder {
	c, _ := coders.Get().(*coder)
	c.hasDictionary, c.hasProps = false, false
	return c
}

// begin applies the resets of a chunk. Demanding fresh properties after a
// dictionary reset, as xz does, keeps every recent distance inside the dictionary.
func (c *coder) begin(ch chunk) error {
	if ch.control > stored && (ch.control < packed || ch.control&sizeBits != 0) {
		return lz.Invalid("unknown kind of LZMA2 chunk")
	}
	if ch.resetsDictionary() {
		c.hasDictionary, c.hasProps = true, false
	}
	if ch.control >= packedProps {
		if err := c.setProperties(ch.props); err != nil {
			return err
		}
		c.hasProps = true
	}
	if !c.hasDictionary || ch.control >= packed && !c.hasProps {
		return lz.Invalid("LZMA2 chunk out of order")
	}
	if ch.control >= packedState {
		c.reset()
	}
	return nil
}

// openChunks decodes the chunks of a block.
func openChunks(b *lz.Builder, r *lz.Reader) ([]chunk, error) {
	c := newCoder()
	defer coders.Put(c)
	size := func() int { return int(r.Byte())<<8 + int(r.Byte()) + 1 }
	var chunks []chunk
	for len(chunks) < lz.MaxFraming {
		ch := chunk{control: control(r.Byte())}
		if ch.control == endOfChunks {
			return chunks, r.Err
		}
		ch.size = size()
		length := ch.size
		if ch.control >= packed {
			ch.size += int(ch.control&sizeBits) << 16
			ch.control &^= sizeBits
			length = size()
		}
		if ch.control >= packedProps {
			ch.props = r.Byte()
		}
		data := r.Take(length)
		if r.Err != nil {
			return nil, r.Err
		}
		if err := c.openChunk(b, ch, data); err != nil {
			return nil, err
		}
		chunks = append(chunks, ch)
	}
	return nil, lz.ErrLimit
}

func (c *coder) openChunk(b *lz.Builder, ch chunk, data []byte) error {
	if err := c.begin(ch); err != nil {
		return err
	}
	if ch.resetsDictionary() {
		b.Floor = len(b.Plain)
	}
	if ch.control < packed {
		return b.Literals(data)
	}
	return c.decodeChunk(b, &c.in, data, ch.size)
}

// writeChunks appends the chunks of a block. text is the filtered stream.
func writeChunks(dst []byte, cur *lz.Cursor, text []byte, chunks []chunk, limit int) ([]byte, error) {
	c := newCoder()
	defer coders.Put(c)
	floor := 0
	for _, ch := range chunks {
		if !cur.Going(dst, limit) {
			return nil, cur.Err
		}
		if err := c.begin(ch); err != nil {
			return nil, err
		}
		if ch.resetsDictionary() {
			floor = cur.Pos
		}
		dst = binary.BigEndian.AppendUint16(append(dst, byte(ch.control)|byte((ch.size-1)>>16)), uint16(ch.size-1))
		if ch.control < packed {
			b := cur.Stored(ch.size)
			dst = append(dst, text[b.Start:b.End]...)
			continue
		}
		sizeAt := len(dst)
		if dst = append(dst, 0, 0); ch.control >= packedProps {
			dst = append(dst, ch.props)
		}
		start := len(dst)
		var err error
		if dst, err = c.encodeChunk(dst, &c.out, text, floor, cur.Block(ch.size)); err != nil {
			return nil, err
		}
		binary.BigEndian.PutUint16(dst[sizeAt:], uint16(len(dst)-start-1))
	}
	return append(dst, byte(endOfChunks)), nil
}
