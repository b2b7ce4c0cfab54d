// Package deflate owns the exact take-apart and rewrite of deflate streams
// (RFC 1951), raw as in zip or as gzip members (RFC 1952). Huffman codes are
// guessed from each block's symbols, so the framing is a few bytes a block.
package deflate

import (
	"math"
	"sync"

	"github.com/sheaf/sheaf/internal/format/lz"
)

// Block types.
const (
	blockStored = iota
	blockFixed
	blockDynamic
)

// Open takes apart the raw stream at the start of src and says how many bytes it took.
func Open(src []byte, opts lz.Options) (*lz.Stream, int, error) {
	out := lz.NewBuilder(lz.Deflate, opts)
	n, err := openBlocks(out, src)
	if err != nil {
		return nil, 0, err
	}
	s, err := out.Finish()
	return s, n, err
}

type decoder struct {
	header    header
	lit, dist table
}

var decoders = sync.Pool{New: func() any { return new(decoder) }}

func openBlocks(out *lz.Builder, src []byte) (int, error) {
	d, _ := decoders.Get().(*decoder)
	defer decoders.Put(d)
	in := &lz.BitReader{Src: src}
	for last := false; !last; {
		kind := in.Get(3)
		last = kind&1 != 0
		out.Frame(byte(kind))
		var err error
		switch kind >> 1 {
		case blockStored:
			err = openStored(out, in, last)
		case blockFixed, blockDynamic:
			err = d.openCoded(out, in, kind>>1 == blockDynamic, last)
		default:
			err = lz.Invalid("reserved block type")
		}
		if err != nil {
			return 0, err
		}
	}
	out.Frame(byte(in.Get(-in.Pos & 7)))
	return in.Pos / 8, nil
}

// readStored returns the padding bits and the contents of a stored block.
func readStored(in *lz.BitReader) (pad byte, contents []byte, err error) {
	pad = byte(in.Get(-in.Pos & 7))
	size := in.Get(16)
	if in.Get(16) != size^0xffff || in.Pos/8+size > len(in.Src) {
		return 0, nil, lz.Invalid("bad or truncated stored block")
	}
	in.Pos += 8 * size
	return pad, in.Src[in.Pos/8-size : in.Pos/8], nil
}

func openStored(out *lz.Builder, in *lz.BitReader, last bool) error {
	pad, contents, err := readStored(in)
	if err != nil {
		return err
	}
	if !last {
		out.FrameInt(len(contents))
	}
	out.Frame(pad)
	return out.Literals(contents)
}

// readCodes prepares d for the symbols of a block.
func (d *decoder) readCodes(in *lz.BitReader, dynamic bool) error {
	lengths := &fixedLengths
	if dynamic {
		if err := d.header.read(in, &d.lit); err != nil {
			return err
		}
		lengths = &d.header.lengths
	}
	if err := d.lit.build(lengths.lit()); err != nil {
		return err
	}
	return d.dist.build(lengths.dist())
}

func (d *decoder) openCoded(out *lz.Builder, in *lz.BitReader, dynamic, last bool) error {
	atHeader := *in
	if err := d.readCodes(in, dynamic); err != nil {
		return err
	}
	headerEnd, start, firstToken := in.Pos, len(out.Plain), len(out.Tokens)
	symbols, _, err := d.decode(out, in, math.MaxInt)
	if err != nil || out.PlainOnly() {
		return err
	}
	// Encoders end a block after a round number of symbols, not of bytes.
	if !last {
		out.FrameInt(symbols)
	}
	if dynamic {
		b := lz.Block{Start: start, End: len(out.Plain), Tokens: out.Tokens[firstToken:]}
		out.Frame(d.header.framing(atHeader, headerEnd, histogramOf(out.Plain, b))...)
	}
	return nil
}

// decode appends the literals and matches of a block and counts them. It
// leaves the block open if the plain bytes reach the length stop first.
func (d *decoder) decode(out *lz.Builder, in *lz.BitReader, stop int) (symbols int, open bool, err error) {
	for ; len(out.Plain) < stop; symbols++ {
		window := in.Peek()
		c := d.lit.lookup(window)
		if in.Pos += int(c.bits); c.bits == 0 || in.Overrun() {
			return 0, false, lz.Invalid("bad or truncated code")
		}
		switch {
		case c.value < endOfBlock:
			if err = out.Room(1); err == nil {
				out.Plain = append(out.Plain, byte(c.value))
			}
		case c.value == endOfBlock:
			return symbols, false, nil
		default:
			err = d.decodeMatch(out, in, uint32(c.value), window>>(c.bits&63))
		}
		if err != nil {
			return 0, false, err
		}
	}
	return symbols, true, nil
}

// decodeMatch reads the rest of a match, all of which is in window.
func (d *decoder) decodeMatch(out *lz.Builder, in *lz.BitReader, symbol uint32, window uint64) error {
	length, extra, alt := uint32(maxMatch), uint(0), 0
	if symbol != lastLength {
		length, extra = join(symbol-firstLength, lengthScheme)
		if length += minMatch + uint32(window)&(1<<(extra&31)-1); length == maxMatch {
			alt = 1
		}
	}
	window >>= extra & 63
	c := d.dist.lookup(window)
	if symbol > lastLength || c.bits == 0 || c.value > lastDistance {
		return lz.Invalid("bad code of a match")
	}
	dist, distExtra := join(uint32(c.value), distanceScheme)
	dist += 1 + uint32(window>>(c.bits&63))&(1<<(distExtra&31)-1)
	in.Pos += int(extra+distExtra) + int(c.bits)
	return out.Match(int(length), int(dist), alt)
}
