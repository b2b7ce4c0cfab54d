package xz

import (
	"context"
	"encoding/binary"
	"io"

	"github.com/sheaf/sheaf/internal/format/lz"
)

const (
	// window is the dictionary of Compress, that of xz -8; windowCode is its byte in a block header.
	window     = 32 << 20
	windowCode = 26
	// compressBlock bounds the memory of Compress, at about nine times as much.
	compressBlock = 48 << 20
	// chunkMargin is room for the longest symbol and the range coder's last bytes.
	chunkMargin = 64
	// compressProps is lc=3, lp=0, pb=2, as xz has by default.
	compressProps = (2*5+0)*9 + 3
)

// Compress writes the size bytes of r as one xz stream that is about as small as
// that of xz -8. It is much faster than xz on data that is compressed already
// and on long runs. Equal input gives equal output.
func Compress(ctx context.Context, w io.Writer, r io.Reader, size int64) error {
	x := index{check: checkCRC32}
	dst := x.check.streamHeader()
	buf := make([]byte, min(size, compressBlock))
	for size > 0 {
		plain := buf[:min(size, compressBlock)]
		size -= int64(len(plain))
		if _, err := io.ReadFull(r, plain); err != nil {
			return err
		}
		start := len(dst)
		dst = append(dst, (&block{words: 2, filters: []byte{filterLZMA2, 1, windowCode}}).header(0)...)
		var err error
		if dst, err = newChunkWriter(plain).appendAll(ctx, dst); err != nil {
			return err
		}
		if _, err := w.Write(append(dst, x.add(len(dst)-start, plain)...)); err != nil {
			return err
		}
		dst = dst[:0]
	}
	_, err := w.Write(append(dst, x.trailer()...))
	return err
}

// chunkWriter encodes the parse of one block as LZMA2 chunks.
type chunkWriter struct {
	optimizer
	out     output
	pos     int    // of the next byte to encode
	pending []step // parsed but not encoded, last first
	next    control
}

func newChunkWriter(plain []byte) *chunkWriter {
	c := &chunkWriter{next: packedFresh}
	c.text, c.finder = plain, newTreeFinder(plain)
	_ = c.setProperties(compressProps) // valid
	return c
}

func (c *chunkWriter) appendAll(ctx context.Context, dst []byte) ([]byte, error) {
	for c.pos < len(c.text) {
		if err := context.Cause(ctx); err != nil {
			return nil, err
		}
		if c.next != packed {
			c.reset()
			c.refreshPrices()
		}
		start, r := c.pos, rangeEncoder{width: 1<<32 - 1, pos: 1}
		for c.pos < len(c.text) && c.pos-start <= maxChunkPlain-maxMatch && r.pos < maxChunkPacked-chunkMargin {
			r = c.encodeNext(r)
		}
		if size := c.pos - start; size <= int(r.pos)+7 {
			dst = c.appendStored(dst, c.text[start:c.pos])
			continue
		}
		dst = binary.BigEndian.AppendUint16(append(dst, byte(c.next)|byte((c.pos-start-1)>>16)), uint16(c.pos-start-1))
		dst = binary.BigEndian.AppendUint16(dst, uint16(r.pos+4-1))
		if c.next >= packedProps {
			dst = append(dst, compressProps)
		}
		var err error
		if dst, err = r.finish(dst, &c.out); err != nil {
			return nil, err
		}
		c.next = packed
	}
	return append(dst, byte(endOfChunks)), nil
}

// appendStored keeps bytes that did not shrink. The decoder's model does not see
// them, so the next chunk must reset it.
func (c *chunkWriter) appendStored(dst, plain []byte) []byte {
	kind := stored
	if c.next == packedFresh {
		kind, c.next = storedFresh, packedProps
	}
	c.next = max(c.next, packedState)
	return append(binary.BigEndian.AppendUint16(append(dst, byte(kind)), uint16(len(plain)-1)), plain...)
}

func (c *chunkWriter) encodeNext(r rangeEncoder) rangeEncoder {
	if len(c.pending) == 0 {
		c.pending = c.parse(c.pos, c.pending)
	}
	s := c.pending[len(c.pending)-1]
	c.pending = c.pending[:len(c.pending)-1]
	at, length, slot := c.pos, int(s.length), lz.FirstSlot(s.dist, c.repeats[:])
	c.pos += length
	// A one-byte repeat becomes a literal if a reset has come since it was chosen.
	if length == 1 && slot != 0 {
		return c.encodeLiterals(r, &c.out, c.text[:at+1], at)
	}
	posState := uint32(at) & c.posMask
	r = r.flag(&c.out, &c.isMatch[c.state][posState], true).flag(&c.out, &c.isRep[c.state], slot != lz.Explicit)
	if slot == lz.Explicit {
		r = r.length(&c.out, &c.matchLen, posState, length).distance(&c.out, &c.model, length, s.dist)
	} else {
		r = r.repeat(&c.out, &c.model, posState, slot, length)
	}
	c.advance(slot, length, s.dist)
	c.sincePriced++
	return r
}
