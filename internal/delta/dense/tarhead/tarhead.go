// Package tarhead owns the coding of what lies between the files of a layer:
// tar headers and padding. A header is predicted from those before it and from
// the size of its file, which every kind of source has. Bytes that are no
// header are coded too, only less well.
package tarhead

import (
	"bytes"
	"fmt"
	"strings"

	"github.com/sheaf/sheaf/internal/delta/dense/cm"
	"github.com/sheaf/sheaf/internal/format/rangecode"
)

// Block is the size of a tar header.
const Block = 512

type span struct{ start, end int }

// The parts of a header that change together.
var fields = [...]span{{0, 100}, {100, 108}, {108, 124}, {124, 136}, {136, 148}, {148, 157}, {157, 257}, {257, 345}, {345, Block}}

var nameField, sizeField, sumField, prefixField = fields[0], fields[3], span{148, 156}, span{345, 500}

const typeAt = 156

// sumStyles are the ways to write a checksum that a block is relieved of. A
// block in none of them is coded as it is, in one piece.
var sumStyles = [...]string{"%06o\x00 ", "%07o\x00", "%06o \x00"}

// remembered is how many recent values of a field are kept.
const remembered = 3

// A Coder encodes or decodes the framing of a frame's entries.
type Coder struct {
	c    *rangecode.Coder
	text *cm.Text

	recent [len(fields) + 1][remembered][]byte // the last is for whole blocks
	which  [len(fields) + 1][2][remembered + 1][remembered + 1]rangecode.Prob
	last   [len(fields) + 1]int
	style  [2][len(sumStyles) + 1][len(sumStyles) + 1]rangecode.Prob
	sized  rangecode.Prob
	zeros  [2]rangecode.Prob

	lastStyle int
	extension byte   // the type of the last block, if it announced a long name
	longName  string // for the next header
	name      string
}

// NewCoder returns a Coder over c that spells with text.
func NewCoder(c *rangecode.Coder, text *cm.Text) *Coder { return &Coder{c: c, text: text} }

// Name returns the name in the last header.
func (m *Coder) Name() string { return m.name }

// Code codes framing, which lies at offset in the layer and is followed by a
// body of the given size. A decoder has it overwritten.
func (m *Coder) Code(framing []byte, offset, body int64) {
	for len(framing) > 0 {
		n := min(int(Block-offset%Block), len(framing))
		switch piece := framing[:n]; {
		case m.c.Bit(&m.zeros[n/Block], len(bytes.TrimLeft(piece, "\x00")) == 0):
			clear(piece)
		case n < Block:
			m.text.Code(m.c, piece, nil, byte(len(fields)))
		case n == len(framing):
			m.block((*[Block]byte)(piece), body)
		default:
			m.block((*[Block]byte)(piece), 0)
		}
		framing, offset = framing[n:], offset+int64(n)
	}
}

func checksum(b *[Block]byte, style int) []byte {
	sum := 0
	for i, x := range b {
		if i >= sumField.start && i < sumField.end {
			x = ' '
		}
		sum += int(x)
	}
	return fmt.Appendf(nil, sumStyles[style], sum)
}

func (m *Coder) block(out *[Block]byte, body int64) {
	c, b, final := m.c, *out, rangecode.Int(body > 0)
	style := 0
	for !c.Decoding() && style < len(sumStyles) && !bytes.Equal(sumField.of(&b), checksum(&b, style)) {
		style++
	}
	m.lastStyle = c.Tree(m.style[rangecode.Int(m.extension != 0)][m.lastStyle][:], style)
	if style = m.lastStyle; style == len(sumStyles) {
		m.field(len(fields), out[:], 0)
		m.noteExtension(out[:])
		return
	}
	size := fmt.Appendf(nil, "%011o\x00", body)
	sized := body > 0 && c.Bit(&m.sized, bytes.Equal(sizeField.of(&b), size))
	clear(sumField.of(&b))
	for i, f := range fields {
		if f == sizeField && sized {
			copy(f.of(&b), size)
		} else {
			m.field(i, f.of(&b), final)
		}
	}
	copy(sumField.of(&b), checksum(&b, style))
	*out = b
	m.noteHeader(out)
}

func (s span) of(b *[Block]byte) []byte { return b[s.start:s.end] }

// field codes value as one of the field's recent ones, or spells it.
func (m *Coder) field(i int, value []byte, final int) {
	recent, which := &m.recent[i], 0
	for which < remembered && !bytes.Equal(recent[which], value) {
		which++
	}
	m.last[i] = m.c.Tree(m.which[i][final][m.last[i]][:], which)
	if which = m.last[i]; which == remembered {
		m.text.Code(m.c, value, recent[0], byte(i))
		which--
		recent[which] = append(recent[which][:0], value...)
	}
	chosen := recent[which]
	clear(value[copy(value, chosen):])
	copy(recent[1:which+1], recent[:which])
	recent[0] = chosen
}

func (m *Coder) noteHeader(b *[Block]byte) {
	if m.extension = b[typeAt]; m.extension == 'x' || m.extension == 'L' {
		return
	}
	name := m.longName
	if name == "" {
		name = cString(nameField.of(b))
		if prefix := cString(prefixField.of(b)); prefix != "" && string(b[257:263]) == "ustar\x00" {
			name = prefix + "/" + name
		}
	}
	m.name, m.longName, m.extension = strings.TrimPrefix(strings.TrimPrefix(name, "./"), "/"), "", 0
}

// noteExtension looks for a long name in the block after a PAX or GNU header.
func (m *Coder) noteExtension(b []byte) {
	switch m.extension {
	case 'L':
		m.longName = cString(b)
	case 'x':
		_, rest, _ := strings.Cut(cString(b), " path=")
		m.longName, _, _ = strings.Cut(rest, "\n")
	}
	m.extension = 0
}

func cString(b []byte) string {
	text, _, _ := bytes.Cut(b, []byte{0})
	return string(text)
}
