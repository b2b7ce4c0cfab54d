package lz4

import (
	"github.com/sheaf/sheaf/internal/format/lz"
	"github.com/sheaf/sheaf/internal/format/xxh32"
)

const (
	frameMagic = "\x04\x22\x4d\x18"
	storedBit  = 1 << 31
)

// Flags of a frame.
const (
	hasChecksum      = 0x04
	hasSize          = 0x08
	hasBlockChecksum = 0x10
	independent      = 0x20
	version          = 0x40
)

// Kinds of block in the framing.
const (
	endMark = iota
	blockCoded
	blockStored
	// lastBlock is added to the kind of a block that holds the rest.
	lastBlock = 4
)

// descriptor is the two bytes after a frame's magic.
type descriptor struct{ flags, sizes byte }

func readDescriptor(r *lz.Reader) descriptor {
	d := descriptor{r.Byte(), r.Byte()}
	if d.flags&^(hasChecksum|hasSize|hasBlockChecksum|independent) != version || d.sizes&^0x30 != 0x40 {
		r.Fail("frame needs a dictionary or an unknown feature")
		return descriptor{}
	}
	return d
}

func (d descriptor) maxBlock() int { return 1 << (8 + 2*(d.sizes>>4)) }

// header is the frame's header after its magic.
func (d descriptor) header(size int) []byte {
	h := []byte{d.flags, d.sizes}
	if d.flags&hasSize != 0 {
		h = lz.AppendUint(h, uint64(size), 8)
	}
	return append(h, checksum(h)[1])
}

func checksum(p []byte) []byte { return lz.AppendUint(nil, uint64(xxh32.Sum(p, 0)), 4) }

// sum is the checksum of p if the frame has the given flag.
func (d descriptor) sum(flag byte, p []byte) []byte {
	if d.flags&flag == 0 {
		return nil
	}
	return checksum(p)
}

func openFrame(out *lz.Builder, r *lz.Reader) error {
	header := *r
	d := readDescriptor(r)
	r.Take(len(d.header(0)) - 2)
	out.Frame(kindFrame, d.flags, d.sizes)
	word := r.Uint(4)
	if word == 0 {
		out.Frame(endMark)
	}
	for word != 0 {
		data, start := r.Take(int(word&^storedBit)), len(out.Plain)
		if r.Expect(d.sum(hasBlockChecksum, data), "checksum mismatch"); r.Err != nil {
			return r.Err
		}
		if d.flags&independent != 0 {
			out.Floor = start
		}
		kind, err := openFrameBlock(out, data, word&storedBit != 0, d.maxBlock())
		if err != nil {
			return err
		}
		if word = r.Uint(4); word == 0 {
			out.Frame(kind + lastBlock)
		} else {
			out.Frame(kind)
			out.FrameInt(d.maxBlock() - (len(out.Plain) - start))
		}
	}
	if r.Expect(d.sum(hasChecksum, out.Plain), "checksum mismatch"); r.Err != nil {
		return r.Err
	}
	header.Expect(d.header(len(out.Plain)), "bad frame header")
	return header.Err
}

func openFrameBlock(out *lz.Builder, data []byte, stored bool, size int) (kind byte, err error) {
	switch {
	case !stored:
		return blockCoded, openBlock(out, data, size)
	case len(data) > size:
		return blockStored, lz.Invalid("block too long")
	}
	return blockStored, out.Literals(data)
}

func appendFrame(dst []byte, cur *lz.Cursor, plain []byte, limit int) []byte {
	d := readDescriptor(&cur.Reader)
	dst = append(append(dst, frameMagic...), d.header(len(plain))...)
	for kind := 0; kind < lastBlock && cur.Going(dst, limit); {
		if kind = cur.Int(lastBlock + blockStored); kind == endMark {
			break
		}
		start, size := len(dst), cur.Left()
		if kind < lastBlock {
			size = d.maxBlock() - cur.Int(d.maxBlock())
		}
		switch {
		case size > d.maxBlock():
			cur.Fail("block too long")
			return dst
		case kind%lastBlock == blockCoded:
			dst = appendBlock(dst, cur, plain, size)
		default:
			b := cur.Stored(size)
			dst = append(lz.AppendUint(dst, uint64(size)|storedBit, 4), plain[b.Start:b.End]...)
		}
		dst = append(dst, d.sum(hasBlockChecksum, dst[start+4:])...)
	}
	return append(append(dst, 0, 0, 0, 0), d.sum(hasChecksum, plain)...)
}
