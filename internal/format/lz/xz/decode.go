package xz

import (
	"encoding/binary"
	"math/bits"

	"github.com/sheaf/sheaf/internal/format/lz"
)

// input holds one chunk. A 16-bit index cannot leave it, so the range decoder
// checks how much it read only at the end of the chunk. The assembly checks between
// symbols instead, and there is room for the longest one after the chunk.
type input [maxChunkPacked + chunkMargin]byte

// rangeDecoder is passed by value so that it stays in registers.
type rangeDecoder struct{ width, code, pos uint32 }

func (r rangeDecoder) fill(in *input) rangeDecoder {
	if r.width < 1<<24 {
		return rangeDecoder{r.width << 8, r.code<<8 | uint32(in[uint16(r.pos)]), r.pos + 1}
	}
	return r
}

// split decodes a bit without branching, as a mask that is all ones for zero.
func (r rangeDecoder) split(p prob) (rangeDecoder, uint32) {
	bound := r.width >> 11 * uint32(p)
	zero := uint32((uint64(r.code) - uint64(bound)) >> 32)
	return rangeDecoder{bound&zero | (r.width-bound)&^zero, r.code - bound&^zero, r.pos}, zero
}

// flag decodes a bit on which the caller branches anyway.
func (r *rangeDecoder) flag(p *prob) bool {
	bound := r.width >> 11 * uint32(*p)
	if r.code < bound {
		r.width = bound
		*p += (2048 - *p) >> 5
		return false
	}
	r.width -= bound
	r.code -= bound
	*p -= *p >> 5
	return true
}

// tree decodes n bits, highest first.
func (r rangeDecoder) tree(in *input, t *bitTree, n uint32) (rangeDecoder, uint32) {
	node, p := uint32(1), t[1]
	for range n {
		// Both children are loaded before the bit is known, off the critical path.
		left, right := t[uint8(2*node)], t[uint8(2*node+1)]
		var zero uint32
		r, zero = r.fill(in).split(p)
		t[uint8(node)] = p.adapted(zero)
		node, p = 2*node+1+zero, right^(left^right)&prob(zero)
	}
	return r, node - 1<<(n&31)
}

// matched decodes a literal in the context of the byte that a match would give.
func (r rangeDecoder) matched(in *input, t *[3]bitTree, expected uint32) (rangeDecoder, uint32) {
	node, agree := uint32(1), uint32(3)
	for node < 256 {
		bit := expected >> 7 & 1
		p := &t[(1+bit)&agree][uint8(node)]
		var zero uint32
		r, zero = r.fill(in).split(*p)
		*p = p.adapted(zero)
		node, agree, expected = 2*node+1+zero, agree&(zero^-bit), expected<<1
	}
	return r, node
}

func (r rangeDecoder) length(in *input, l *lengthModel, posState uint32) (rangeDecoder, int) {
	t, n, base := &l.low[posState&15], uint32(3), minMatch
	if r = r.fill(in); r.flag(&l.choice) {
		t, base = &l.mid[posState&15], minMatch+8
		if r = r.fill(in); r.flag(&l.choice2) {
			t, n, base = &l.high, 8, minMatch+16
		}
	}
	r, v := r.tree(in, t, n)
	return r, base + int(v)
}

// distance returns 0 for a distance that no encoder could have written.
func (r rangeDecoder) distance(in *input, m *model, length int) (rangeDecoder, uint32) {
	r, slot := r.tree(in, &m.slot[min(length-minMatch, 3)&3], 6)
	if slot < 4 {
		return r, slot + 1
	}
	n := slot>>1 - 1
	dist, t := 2|slot&1, &m.align
	if slot < modelledSlot {
		t = &m.footer[slot]
	} else {
		for ; n > alignBits; n-- {
			r = r.fill(in)
			r.width >>= 1
			zero := uint32((uint64(r.code) - uint64(r.width)) >> 32)
			r.code -= r.width &^ zero
			dist = 2*dist + 1 + zero
			if r.code >= r.width {
				return r, 0
			}
		}
	}
	r, low := r.tree(in, t, n)
	return r, dist<<n + bits.Reverse32(low)>>(32-n) + 1
}

// repeat decodes the slot and length of a match with a recent distance.
func (r rangeDecoder) repeat(in *input, m *model, posState uint32) (_ rangeDecoder, slot, length int) {
	if r = r.fill(in); !r.flag(&m.isRep0[m.state]) {
		if r = r.fill(in); !r.flag(&m.isLongRep0[m.state][posState&15]) {
			return r, 0, 1
		}
	} else if r = r.fill(in); !r.flag(&m.isRep1[m.state]) {
		slot = 1
	} else if r = r.fill(in); !r.flag(&m.isRep2[m.state]) {
		slot = 2
	} else {
		slot = 3
	}
	r, length = r.length(in, &m.repLen, posState)
	return r, slot, length
}

// decodeChunk appends the size bytes that packed holds. It accepts only the
// one encoding that encodeChunk gives for the same tokens.
func (m *model) decodeChunk(b *lz.Builder, in *input, packed []byte, size int) error {
	if len(packed) < 5 || packed[0] != 0 {
		return lz.Invalid("bad start of LZMA chunk")
	}
	if err := b.Room(size); err != nil {
		return err
	}
	copy(in[:], packed)
	r := rangeDecoder{width: 1<<32 - 1, code: binary.BigEndian.Uint32(packed[1:]), pos: 5}
	if r.code == r.width {
		return lz.Invalid("bad start of LZMA chunk")
	}
	end := len(b.Plain) + size
	r, err := m.decodeSymbols(r, in, len(packed), b, end)
	if err != nil {
		return err
	}
	if r = r.fill(in); len(b.Plain) != end || r.code != 0 || int(r.pos) != len(packed) {
		return lz.Invalid("bad end of LZMA chunk")
	}
	return nil
}

// decodeSymbolsPortable decodes literals and matches until b has at least end plain bytes.
func (m *model) decodeSymbolsPortable(r rangeDecoder, in *input, b *lz.Builder, end int) (rangeDecoder, error) {
	for len(b.Plain) < end {
		pos := uint32(len(b.Plain) - b.Floor)
		posState := pos & m.posMask
		if r = r.fill(in); !r.flag(&m.isMatch[m.state][posState&15]) {
			r = m.decodeLiteral(r, in, b, pos)
			continue
		}
		var slot, length int
		var dist uint32
		if r = r.fill(in); r.flag(&m.isRep[m.state]) {
			r, slot, length = r.repeat(in, m, posState)
			dist = m.repeats[slot&3]
		} else {
			slot = lz.Explicit
			r, length = r.length(in, &m.matchLen, posState)
			r, dist = r.distance(in, m, length)
		}
		if err := b.Match(length, int(dist), lz.AltFor(slot, lz.FirstSlot(dist, m.repeats[:]))); err != nil {
			return r, err
		}
		m.advance(slot, length, dist)
	}
	return r, nil
}

func (m *model) decodeLiteral(r rangeDecoder, in *input, b *lz.Builder, pos uint32) rangeDecoder {
	var prev byte
	if pos > 0 {
		prev = b.Plain[len(b.Plain)-1]
	}
	var c uint32
	if t := m.literalTrees(pos, prev); m.state < literalState {
		r, c = r.tree(in, &t[0], 8)
	} else {
		r, c = r.matched(in, t, uint32(b.Plain[len(b.Plain)-int(m.repeats[0])]))
	}
	b.Plain = append(b.Plain, byte(c))
	m.state = afterLiteral[m.state]
	return r
}
