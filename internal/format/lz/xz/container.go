package xz

import (
	"crypto/sha256"
	"encoding/binary"
	"hash/crc32"
	"hash/crc64"

	"github.com/sheaf/sheaf/internal/format/lz"
)

// check is the kind of checksum after each block.
type check byte

const (
	checkNone   check = 0x00
	checkCRC32  check = 0x01
	checkCRC64  check = 0x04
	checkSHA256 check = 0x0a
)

func readCheck(r *lz.Reader) check {
	c := check(r.Byte())
	if c != checkNone && c != checkCRC32 && c != checkCRC64 && c != checkSHA256 {
		r.Fail("unknown check")
	}
	return c
}

func (c check) sum(plain []byte) []byte {
	switch c {
	case checkCRC32:
		return binary.LittleEndian.AppendUint32(nil, crc32.ChecksumIEEE(plain))
	case checkCRC64:
		return binary.LittleEndian.AppendUint64(nil, crc64.Checksum(plain, crc64.MakeTable(crc64.ECMA)))
	case checkSHA256:
		sum := sha256.Sum256(plain)
		return sum[:]
	default:
		return nil
	}
}

func sealed(p []byte) []byte { return append(p, checkCRC32.sum(p)...) }

func padding(size int) []byte { return make([]byte, -size&3) }

const magic = "\xfd7zXZ\x00\x00" // with the first byte of the stream flags

func (c check) streamHeader() []byte {
	return append([]byte(magic[:6]), sealed([]byte{0, byte(c)})...)
}

// Flags of a block header.
const (
	twoFilters = 0x01
	hasPacked  = 0x40
	hasPlain   = 0x80
)

// block is what the framing keeps of a block.
type block struct {
	words   byte // the header's size, as its first byte gives it
	flags   byte
	filters []byte // the filter flags as they stand in the header
	filter  filter
	chunks  []chunk
	size    int // of the plain bytes
}

// readFilters reads a chain of LZMA2 and at most one branch converter.
func (b *block) readFilters(r *lz.Reader) {
	start := r.Rest
	if b.flags&^(hasPacked|hasPlain|twoFilters) != 0 {
		r.Fail("unsupported filter chain")
	}
	if b.flags&twoFilters != 0 {
		id, size := r.Byte(), int(r.Byte())
		if id != filterX86 && id != filterARM64 || size != 0 && size != 4 {
			r.Fail("unsupported filter")
		}
		b.filter = filter{id: id, start: uint32(r.Uint(size))}
	}
	r.Expect([]byte{filterLZMA2, 1}, "unsupported filter")
	r.Byte() // the dictionary size
	b.filters = start[:len(start)-len(r.Rest)]
}

// header is the block header, or nil if its fields do not fit its size.
func (b *block) header(packedSize int) []byte {
	h := []byte{b.words, b.flags}
	if b.flags&hasPacked != 0 {
		h = binary.AppendUvarint(h, uint64(packedSize))
	}
	if b.flags&hasPlain != 0 {
		h = binary.AppendUvarint(h, uint64(b.size))
	}
	h = append(h, b.filters...)
	if len(h) > 4*int(b.words) {
		return nil
	}
	return sealed(append(h, make([]byte, 4*int(b.words)-len(h))...))
}

// index collects the sizes of the blocks.
type index struct {
	check   check
	count   int
	records []byte
}

// add records a block and returns the padding and checksum that end it. size
// counts its header and chunks.
func (x *index) add(size int, plain []byte) []byte {
	sum := x.check.sum(plain)
	x.count++
	x.records = binary.AppendUvarint(x.records, uint64(size+len(sum)))
	x.records = binary.AppendUvarint(x.records, uint64(len(plain)))
	return append(padding(size), sum...)
}

// trailer is the index and the stream footer.
func (x *index) trailer() []byte {
	t := append(binary.AppendUvarint([]byte{0}, uint64(x.count)), x.records...)
	t = sealed(append(t, padding(len(t))...))
	footer := append(binary.LittleEndian.AppendUint32(nil, uint32(len(t)/4-1)), 0, byte(x.check))
	return append(append(append(t, checkCRC32.sum(footer)...), footer...), "YZ"...)
}

// frame records b. The stream's last chunk has size 0, "the rest", so that
// most streams have the very same framing.
func (b *block) frame(out *lz.Builder, last bool) {
	out.Frame(b.words, b.flags)
	out.Frame(b.filters...)
	for i, ch := range b.chunks {
		if out.Frame(byte(ch.control)); ch.control >= packedProps {
			out.Frame(ch.props)
		}
		if last && i == len(b.chunks)-1 {
			ch.size = 0
		}
		out.FrameInt(ch.size)
	}
	out.Frame(byte(endOfChunks))
}

// readBlock reads what frame wrote, with left plain bytes to go. It reports
// false after the last block and on failure.
func readBlock(r *lz.Reader, left int) (block, bool) {
	b := block{words: r.Byte()}
	if b.words == 0 {
		return b, false
	}
	b.flags = r.Byte()
	b.readFilters(r)
	for {
		ch := chunk{control: control(r.Byte())}
		if ch.control == endOfChunks {
			return b, r.Err == nil
		}
		if ch.control >= packedProps {
			ch.props = r.Byte()
		}
		if ch.size = r.Int(left - b.size); ch.size == 0 {
			ch.size = left - b.size
		}
		if ch.size == 0 || ch.size > maxChunkPlain || ch.control < packed && ch.size > maxChunkPacked {
			r.Fail("bad size of LZMA2 chunk")
		}
		b.chunks, b.size = append(b.chunks, ch), b.size+ch.size
	}
}
