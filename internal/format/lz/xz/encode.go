package xz

import (
	"encoding/binary"
	"math/bits"

	"github.com/sheaf/sheaf/internal/format/lz"
)

// output collects one chunk as digits of base 256 that may each hold a carry
// in bit 8, so the hot path never looks back. A chunk that is too long wraps
// around and is refused at its end. The assembly checks between symbols instead,
// and there is room for the longest one after the chunk.
type output [maxChunkPacked + chunkMargin]uint16

// rangeEncoder is passed by value so that it stays in registers.
type rangeEncoder struct {
	low        uint64
	width, pos uint32
}

func (r rangeEncoder) drain(out *output) rangeEncoder {
	if r.width < 1<<24 {
		out[uint16(r.pos)] = uint16(r.low >> 24)
		return rangeEncoder{uint64(uint32(r.low) << 8), r.width << 8, r.pos + 1}
	}
	return r
}

// split encodes a bit, given as a mask that is all ones for zero.
func (r rangeEncoder) split(p prob, zero uint32) rangeEncoder {
	bound := r.width >> 11 * uint32(p)
	return rangeEncoder{r.low + uint64(bound&^zero), bound&zero | (r.width-bound)&^zero, r.pos}
}

func (r rangeEncoder) flag(out *output, p *prob, bit bool) rangeEncoder {
	zero := ^uint32(0)
	if bit {
		zero = 0
	}
	r = r.split(*p, zero).drain(out)
	*p = p.adapted(zero)
	return r
}

// tree encodes the n bits of v, highest first.
func (r rangeEncoder) tree(out *output, t *bitTree, n, v uint32) rangeEncoder {
	for v |= 1 << (n & 31); n > 0; n-- {
		p, zero := &t[uint8(v>>(n&31))], v>>((n-1)&31)&1-1
		r = r.split(*p, zero).drain(out)
		*p = p.adapted(zero)
	}
	return r
}

func (r rangeEncoder) matched(out *output, t *[3]bitTree, v, expected uint32) rangeEncoder {
	agree := uint32(3)
	for v |= 256; v < 1<<16; v, expected = v<<1, expected<<1 {
		bit, zero := expected>>7&1, v>>7&1-1
		p := &t[(1+bit)&agree][uint8(v>>8)]
		r = r.split(*p, zero).drain(out)
		*p = p.adapted(zero)
		agree &= zero ^ -bit
	}
	return r
}

func (r rangeEncoder) length(out *output, l *lengthModel, posState uint32, length int) rangeEncoder {
	v := uint32(length - minMatch)
	if r = r.flag(out, &l.choice, v >= 8); v < 8 {
		return r.tree(out, &l.low[posState&15], 3, v)
	}
	if r = r.flag(out, &l.choice2, v >= 16); v < 16 {
		return r.tree(out, &l.mid[posState&15], 3, v-8)
	}
	return r.tree(out, &l.high, 8, v-16)
}

func (r rangeEncoder) distance(out *output, m *model, length int, dist uint32) rangeEncoder {
	dist--
	slots := &m.slot[min(length-minMatch, 3)&3]
	if dist < 4 {
		return r.tree(out, slots, 6, dist)
	}
	n := uint32(bits.Len32(dist)) - 2
	slot := 2*n + 2 + dist>>n&1
	r = r.tree(out, slots, 6, slot)
	t := &m.align
	if slot < modelledSlot {
		t = &m.footer[slot]
	} else {
		for ; n > alignBits; n-- {
			r.width >>= 1
			r.low += uint64(r.width & -(dist >> ((n - 1) & 31) & 1))
			r = r.drain(out)
		}
	}
	return r.tree(out, t, n, bits.Reverse32(dist)>>(32-n))
}

func (r rangeEncoder) repeat(out *output, m *model, posState uint32, slot, length int) rangeEncoder {
	if r = r.flag(out, &m.isRep0[m.state], slot > 0); slot == 0 {
		if r = r.flag(out, &m.isLongRep0[m.state][posState&15], length > 1); length == 1 {
			return r
		}
	} else if r = r.flag(out, &m.isRep1[m.state], slot > 1); slot > 1 {
		r = r.flag(out, &m.isRep2[m.state], slot > 2)
	}
	return r.length(out, &m.repLen, posState, length)
}

// finish appends the chunk's bytes to dst.
func (r rangeEncoder) finish(dst []byte, out *output) ([]byte, error) {
	if r.pos+4 > maxChunkPacked {
		return nil, lz.Invalid("LZMA chunk too long")
	}
	start := len(dst)
	dst = append(dst, make([]byte, r.pos)...)
	carry := uint16(r.low >> 32)
	for i := int(r.pos) - 1; i > 0; i-- {
		digit := out[i] + carry
		dst[start+i], carry = byte(digit), digit>>8
	}
	return binary.BigEndian.AppendUint32(dst, uint32(r.low)), nil
}

// encodeChunk appends the range-coded form of a block of text, in which the
// dictionary starts at floor.
func (m *model) encodeChunk(dst []byte, out *output, text []byte, floor int, b lz.Block) ([]byte, error) {
	r, err := m.encodeSymbols(rangeEncoder{width: 1<<32 - 1, pos: 1}, out, text, floor, b)
	if err != nil {
		return nil, err
	}
	return r.finish(dst, out)
}

// encodeSymbolsPortable encodes the literals and matches of the block.
func (m *model) encodeSymbolsPortable(r rangeEncoder, out *output, text []byte, floor int, b lz.Block) (rangeEncoder, error) {
	pos := b.Start
	for _, t := range b.Tokens {
		if pos < int(t.Pos) {
			r = m.encodeLiterals(r, out, text[floor:t.Pos], pos-floor)
		}
		length, at := t.Len(), t.Pos-uint32(floor)
		slot, ok := lz.SlotFor(t, m.repeats[:])
		if !ok || t.Dist > at || length > maxMatch || length == 1 && slot != 0 {
			return r, lz.Invalid("LZMA cannot hold the match at byte %d", t.Pos)
		}
		posState := at & m.posMask
		r = r.flag(out, &m.isMatch[m.state][posState&15], true)
		if r = r.flag(out, &m.isRep[m.state], slot != lz.Explicit); slot == lz.Explicit {
			r = r.length(out, &m.matchLen, posState, length).distance(out, m, length, t.Dist)
		} else {
			r = r.repeat(out, m, posState, slot, length)
		}
		m.advance(slot, length, t.Dist)
		pos = t.End()
	}
	return m.encodeLiterals(r, out, text[floor:b.End], pos-floor), nil
}

// encodeLiterals encodes dict[pos:].
func (m *model) encodeLiterals(r rangeEncoder, out *output, dict []byte, pos int) rangeEncoder {
	for ; pos < len(dict); pos++ {
		var prev byte
		if pos > 0 {
			prev = dict[pos-1]
		}
		r = r.flag(out, &m.isMatch[m.state][uint32(pos)&m.posMask&15], false)
		if t := m.literalTrees(uint32(pos), prev); m.state < literalState {
			r = r.tree(out, &t[0], 8, uint32(dict[pos]))
		} else {
			r = r.matched(out, t, uint32(dict[pos]), uint32(dict[pos-int(m.repeats[0])]))
		}
		m.state = afterLiteral[m.state]
	}
	return r
}
