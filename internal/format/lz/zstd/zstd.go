// Package zstd owns the exact take-apart and rewrite of Zstandard frames (RFC
// 8878) that need no dictionary, and of skippable frames, which open as streams
// with no plain bytes. Entropy tables are guessed from each block's symbols, so
// the framing of a frame by libzstd is a few bytes a block.
package zstd

import (
	"bytes"

	"github.com/sheaf/sheaf/internal/format/lz"
)

const magic = "\x28\xb5\x2f\xfd"

// descriptor is the first byte of a frame header.
type descriptor byte

const (
	hasChecksum   descriptor = 0x04
	reserved      descriptor = 0x08 // in the framing, marks a skippable frame
	singleSegment descriptor = 0x20
)

// dictionaryID is the length of that field.
func (d descriptor) dictionaryID() int { return 1 << (d & 3) >> 1 }

// kept is the length of the window and dictionary fields, which the framing keeps.
func (d descriptor) kept() int {
	n := d.dictionaryID()
	if d&singleSegment == 0 {
		n++
	}
	return n
}

// sizeField gives the length of the content size and what is subtracted from it.
func (d descriptor) sizeField() (length int, bias uint64) {
	switch {
	case d>>6 == 0 && d&singleSegment == 0:
		return 0, 0
	case d>>6 == 1:
		return 2, 256
	}
	return 1 << (d >> 6), 0
}

// Open takes apart the frame at the start of src and says how many bytes it took.
func Open(src []byte, opts lz.Options) (*lz.Stream, int, error) {
	r, out := &lz.Reader{Rest: src}, lz.NewBuilder(lz.Zstd, opts)
	if n := lz.Skippable(src); n > 0 {
		out.Frame(byte(reserved))
		out.FrameBytes(r.Take(n))
	} else if err := openFrame(out, r); err != nil {
		return nil, 0, err
	}
	s, err := out.Finish()
	return s, len(src) - len(r.Rest), err
}

// frameHeader is what precedes the blocks of a frame.
type frameHeader struct {
	descriptor
	keptFields []byte
	// size is the content size, or 0 if there is no such field.
	size uint64
}

func readFrameHeader(r *lz.Reader) frameHeader {
	r.Expect([]byte(magic), "no zstd magic")
	d := descriptor(r.Byte())
	kept := r.Take(d.kept())
	length, bias := d.sizeField()
	size := r.Uint(length) + bias
	if r.Err == nil && (d&reserved != 0 || len(bytes.Trim(kept[len(kept)-d.dictionaryID():], "\x00")) > 0) {
		r.Fail("frame needs a dictionary or an unknown feature")
	}
	return frameHeader{d, kept, size}
}

// appendTo appends the header. It fails r if the size does not fit.
func (h frameHeader) appendTo(dst []byte, r *lz.Reader) []byte {
	dst = append(append(append(dst, magic...), byte(h.descriptor)), h.keptFields...)
	length, bias := h.sizeField()
	if length > 0 && (h.size-bias)>>(8*length) != 0 {
		r.Fail("content size does not fit its field")
	}
	return lz.AppendUint(dst, h.size-bias, length)
}

func openFrame(out *lz.Builder, r *lz.Reader) error {
	h := readFrameHeader(r)
	if r.Err != nil {
		return r.Err
	}
	// A block takes at least four bytes, which bounds what a header can make us allocate.
	if err := out.Room(int(min(h.size, uint64(len(r.Rest))*(maxBlock/4), lz.MaxPlain+1))); err != nil {
		return err
	}
	out.Frame(byte(h.descriptor))
	out.Frame(h.keptFields...)
	c := newCoder()
	defer coders.Put(c)
	for last := false; !last; {
		var err error
		if last, err = c.openBlock(out, r); err != nil {
			return err
		}
	}
	if length, _ := h.sizeField(); length > 0 && h.size != uint64(len(out.Plain)) {
		r.Fail("wrong content size")
	}
	if h.descriptor&hasChecksum != 0 {
		r.Expect(checksum(out.Plain), "checksum mismatch")
	}
	return r.Err
}

// Write returns the bytes that s was opened from, if they are at most limit.
func Write(s *lz.Stream, limit int) ([]byte, error) {
	cur, err := lz.NewCursor(s, lz.Zstd)
	if err != nil {
		return nil, err
	}
	d := descriptor(cur.Byte())
	if d&reserved != 0 {
		return cur.Finish(bytes.Clone(cur.Bytes()), limit)
	}
	dst := frameHeader{d, cur.Take(d.kept()), uint64(len(s.Plain))}.appendTo(lz.Output(s, limit), &cur.Reader)
	c := newCoder()
	defer coders.Put(c)
	for last := false; !last && cur.Going(dst, limit); {
		if dst, last, err = c.writeBlock(dst, cur, s.Plain); err != nil {
			return nil, err
		}
	}
	if d&hasChecksum != 0 {
		dst = append(dst, checksum(s.Plain)...)
	}
	return cur.Finish(dst, limit)
}
