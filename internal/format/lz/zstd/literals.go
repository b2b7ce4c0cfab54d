package zstd

import (
	"bytes"
	"encoding/binary"

	"github.com/sheaf/sheaf/internal/format/lz"
)

// literalsForm is the kind and size format of a literals section: the low four
// bits of its header, less any bit that belongs to the size.
type literalsForm byte

const (
	literalsRaw = iota
	literalsRLE
	literalsHuffman
	literalsTreeless
)

func formOf(first byte) literalsForm {
	if first&3 < literalsHuffman && first&4 == 0 {
		return literalsForm(first & 3)
	}
	return literalsForm(first & 15)
}

func (f literalsForm) kind() int { return int(f & 3) }

// layout gives the header's length in bytes, and the first bit and width of its
// size. A Huffman section has a second size of that width, of what follows.
func (f literalsForm) layout() (length, shift, width int) {
	format := f >> 2 & 3
	switch {
	case f.kind() >= literalsHuffman:
		return [...]int{3, 3, 4, 5}[format], 4, [...]int{10, 10, 14, 18}[format]
	case format == 1:
		return 2, 4, 12
	case format == 3:
		return 3, 4, 20
	}
	return 1, 3, 5
}

// streams cuts literals into the parts that are coded separately. It returns
// nil if there are too few.
func (f literalsForm) streams(literals []byte) [][]byte {
	n := (len(literals) + 3) / 4
	switch {
	case f>>2 == 0:
		return [][]byte{literals}
	case 3*n > len(literals):
		return nil
	}
	return [][]byte{literals[:n], literals[n : 2*n], literals[2*n : 3*n], literals[3*n:]}
}

// openLiterals decodes a literals section into c.literals and frames it.
func (c *coder) openLiterals(out *lz.Builder, r *lz.Reader) error {
	if len(r.Rest) == 0 {
		return lz.Invalid("empty block")
	}
	form := formOf(r.Rest[0])
	length, shift, width := form.layout()
	sizes := r.Uint(length) >> shift
	size := int(sizes & (1<<width - 1))
	if size > maxBlock {
		return lz.Invalid("too many literals")
	}
	out.Frame(byte(form))
	c.literals = c.buffer[:size]
	switch form.kind() {
	case literalsRaw:
		copy(c.literals, r.Take(size))
	case literalsRLE:
		if copy(c.literals, bytes.Repeat(r.Take(1), size)) == 0 {
			r.Fail("empty run of literals")
		}
	default:
		return c.openHuffman(out, &lz.Reader{Rest: r.Take(int(sizes >> width))}, form)
	}
	return r.Err
}

func (c *coder) openHuffman(out *lz.Builder, r *lz.Reader, form literalsForm) error {
	description := r.Rest
	if form.kind() == literalsHuffman {
		if err := c.huffman.read(r, &c.tape); err != nil {
			return err
		}
		c.huffman.buildTable()
		c.hasHuffman = true
	}
	description = description[:len(description)-len(r.Rest)]
	parts := form.streams(c.literals)
	if !c.hasHuffman || parts == nil {
		return lz.Invalid("bad literals section")
	}
	jumps := lz.Reader{Rest: r.Take(2 * (len(parts) - 1))}
	for _, part := range parts {
		size := len(r.Rest)
		if len(jumps.Rest) > 0 {
			size = int(jumps.Uint(2))
		}
		if err := c.huffman.decode(part, &c.tape, r.Take(size)); err != nil {
			return err
		}
	}
	if len(description) > 0 && !out.PlainOnly() {
		c.huffman.frame(out, description, c.literals)
	}
	return nil
}

// writeLiterals appends the section for c.literals.
func (c *coder) writeLiterals(dst []byte, r *lz.Reader) ([]byte, error) {
	form := formOf(r.Byte())
	length, shift, width := form.layout()
	start, size, packedSize := len(dst), len(c.literals), 0
	dst = append(dst, make([]byte, length)...)
	switch form.kind() {
	case literalsRaw:
		dst = append(dst, c.literals...)
	case literalsRLE:
		if !isRun(c.literals) {
			return nil, lz.Invalid("literals are not a run")
		}
		dst = append(dst, c.literals[0])
	default:
		var err error
		if dst, err = c.writeHuffman(dst, r, form); err != nil {
			return nil, err
		}
		packedSize = len(dst) - start - length
	}
	if max(size, packedSize) >= 1<<width {
		return nil, lz.Invalid("literals do not fit their header")
	}
	lz.AppendUint(dst[:start], uint64(form)|(uint64(size)|uint64(packedSize)<<width)<<shift, length)
	return dst, nil
}

func isRun(p []byte) bool { return len(p) > 0 && bytes.Equal(p[1:], p[:len(p)-1]) }

func (c *coder) writeHuffman(dst []byte, r *lz.Reader, form literalsForm) ([]byte, error) {
	histogram := histogramOf(c.literals)
	if form.kind() == literalsHuffman {
		description, err := c.huffman.unframe(r, &c.tape, &histogram)
		if err != nil {
			return nil, err
		}
		dst, c.hasHuffman = append(dst, description...), true
	}
	parts := form.streams(c.literals)
	if !c.hasHuffman || parts == nil {
		return nil, lz.Invalid("bad literals section")
	}
	for s, n := range histogram {
		if n > 0 && c.huffman.codes[s].bits == 0 {
			return nil, lz.Invalid("literal without a code")
		}
	}
	jumps := len(dst)
	dst = append(dst, make([]byte, 2*(len(parts)-1))...)
	for i, part := range parts {
		start := len(dst)
		if dst = c.huffman.encode(dst, part); i < len(parts)-1 {
			// A quarter of a block at 11 bits a literal is under 64 KiB.
			binary.LittleEndian.PutUint16(dst[jumps+2*i:], uint16(len(dst)-start))
		}
	}
	return dst, nil
}
