package zstd

import (
	"bytes"
	"sync"

	"github.com/sheaf/sheaf/internal/format/lz"
)

const maxBlock = 128 << 10

// Block types.
const (
	blockRaw = iota
	blockRLE
	blockCompressed
)

// coder is the state that the blocks of a frame share, and their scratch space.
type coder struct {
	repeats               Repeats
	huffman               huffman
	tables                [fields]fse
	hasHuffman, hasTables bool
	// inPart selects the tokens and the framing of an [lz.Part].
	inPart bool
	// countsLast is whether the encoder seems to need the recipes withLast.
	countsLast bool

	literals  []byte // in buffer
	sequences []sequence
	buffer    [maxBlock]byte
	tape      tape
}

var coders = sync.Pool{New: func() any { return new(coder) }}

func newCoder() *coder {
	c, _ := coders.Get().(*coder)
	c.inPart, c.countsLast = false, false
	c.startFrame()
	return c
}

func (c *coder) startFrame() { c.repeats, c.hasHuffman, c.hasTables = FirstRepeats(), false, false }

// openBlock decodes and frames a block, and reports whether it is the last.
// The size stands first in the framing but is known only at the end.
func (c *coder) openBlock(out *lz.Builder, r *lz.Reader) (last bool, err error) {
	header := r.Uint(3)
	last, size := header&1 != 0, int(header>>3)
	if size > maxBlock {
		return last, lz.Invalid("block too long")
	}
	out.Frame(byte(header & 7))
	start, sizeAt := len(out.Plain), len(out.Framing)
	switch header >> 1 & 3 {
	case blockRaw:
		err = out.Literals(r.Take(size))
	case blockRLE:
		if err = out.Literals(bytes.Repeat(r.Take(1), size)); size == 0 {
			r.Fail("empty run")
		}
	case blockCompressed:
		err = c.openCompressed(out, &lz.Reader{Rest: r.Take(size)})
	default:
		r.Fail("reserved block type")
	}
	if r.Err != nil {
		return last, r.Err
	}
	if !last && !c.inPart {
		rest := bytes.Clone(out.Framing[sizeAt:])
		out.Framing = out.Framing[:sizeAt]
		out.FrameInt(maxBlock - (len(out.Plain) - start))
		out.Frame(rest...)
	}
	return last, err
}

func (c *coder) openCompressed(out *lz.Builder, r *lz.Reader) error {
	if err := c.openLiterals(out, r); err != nil {
		return err
	}
	if err := c.openSequences(out, r); err != nil {
		return err
	}
	size, literals := len(c.literals), c.literals
	for i := 0; i < len(c.sequences) && size <= maxBlock; i++ {
		size += int(c.sequences[i].values[matchLen]) + minMatch
	}
	if size > maxBlock {
		return lz.Invalid("block too long")
	}
	if err := out.Room(size); err != nil {
		return err
	}
	for i := range c.sequences {
		v := &c.sequences[i].values
		run := v[litLen]
		if int(run) > len(literals) {
			return lz.Invalid("too few literals")
		}
		if run > 0 {
			out.Plain, literals = append(out.Plain, literals[:run]...), literals[run:]
		}
		slots, slot, dist := c.repeats.Slots(run), lz.Explicit, v[offset]-3
		if v[offset] <= 3 {
			slot = int(v[offset]) - 1
			dist = slots[slot]
		}
		alt := slot + 1
		if !c.inPart {
			alt = lz.AltFor(slot, lz.FirstSlot(dist, slots[:]))
		}
		if err := out.Match(int(v[matchLen])+minMatch, int(dist), alt); err != nil {
			return err
		}
		c.repeats.Use(dist, slot, run)
	}
	return out.Literals(literals)
}

// writeBlock appends a block and reports whether it is the last.
func (c *coder) writeBlock(dst []byte, cur *lz.Cursor, plain []byte) (_ []byte, last bool, err error) {
	kind, size := cur.Int(2*blockCompressed+1), cur.Left()
	if last = kind&1 != 0; !last {
		size = maxBlock - cur.Int(maxBlock)
	}
	dst, err = c.writeSized(dst, cur, plain, kind, size)
	return dst, last, err
}

// writeSized appends a block with the given header bits and plain size.
func (c *coder) writeSized(dst []byte, cur *lz.Cursor, plain []byte, kind, size int) (_ []byte, err error) {
	if size > maxBlock {
		return nil, lz.Invalid("block too long")
	}
	start := len(dst)
	dst = append(dst, 0, 0, 0)
	if kind>>1 == blockCompressed {
		if dst, err = c.writeCompressed(dst, &cur.Reader, plain, cur.Block(size)); err != nil {
			return nil, err
		}
		if size = len(dst) - start - 3; size > maxBlock {
			cur.Fail("block too long")
		}
	} else if b := cur.Stored(size); kind>>1 == blockRaw {
		dst = append(dst, plain[b.Start:b.End]...)
	} else if isRun(plain[b.Start:b.End]) {
		dst = append(dst, plain[b.Start])
	} else {
		cur.Fail("block is not a run")
	}
	lz.AppendUint(dst[:start], uint64(size<<3|kind), 3)
	return dst, cur.Err
}

func (c *coder) writeCompressed(dst []byte, r *lz.Reader, plain []byte, b lz.Block) ([]byte, error) {
	literals, pos := c.buffer[:0], b.Start
	c.sequences = append(c.sequences[:0], make([]sequence, len(b.Tokens))...)
	for i, t := range b.Tokens {
		run := t.Pos - uint32(pos)
		if run > 0 {
			literals = append(literals, plain[pos:t.Pos]...)
		}
		slot, ok := t.Alt()-1, t.Alt() <= len(c.repeats) && t.Dist-1 < lz.MaxPlain
		if !c.inPart {
			slots := c.repeats.Slots(run)
			slot, ok = lz.SlotFor(t, slots[:])
			c.repeats.Use(t.Dist, slot, run)
		}
		if !ok || t.Len() < minMatch {
			return nil, lz.Invalid("zstd cannot hold the match at byte %d", t.Pos)
		}
		s := &c.sequences[i]
		s.values[litLen], s.values[offset], s.values[matchLen] = run, t.Dist+3, uint32(t.Len()-minMatch)
		if slot != lz.Explicit {
			s.values[offset] = uint32(slot) + 1
		}
		for field := range fields {
			s.symbols[field] = alphabets[field].symbol(s.values[field])
		}
		pos = t.End()
	}
	literals = append(literals, plain[pos:b.End]...)
	c.literals = literals
	dst, err := c.writeLiterals(dst, r)
	if err != nil {
		return nil, err
	}
	return c.writeSequences(dst, r)
}
