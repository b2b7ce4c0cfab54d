package cm

import (
	"bytes"

	"github.com/sheaf/sheaf/internal/format/rangecode"
)

// Text spells short strings, such as paths, given one that they resemble.
type Text struct {
	bytes   *Bytes
	repeats *Repeats
	ends    [256]rangecode.Prob
}

// NewText returns a model that holds about 2^(scale+1) bytes and one set.
func NewText(scale int) *Text {
	return &Text{bytes: NewBytes(scale, 1), repeats: NewRepeats(scale - 1)}
}

// Code codes field, whose length both sides know and whose trailing zeros cost
// nothing. A decoder has it overwritten. sort tells unlike fields apart.
func (m *Text) Code(c *rangecode.Coder, field, like []byte, sort byte) {
	if c.Decoding() {
		clear(field)
	}
	length := len(bytes.TrimRight(field, "\x00"))
	var recent, word uint32
	var agreed uint8
	for i, b := range field {
		p := Prediction{Direct: byte(recent)}
		p.Guesses[0] = m.repeats.Guess()
		if i < len(like) {
			p.Guesses[1] = Guess{like[i], 1 + agreed&15 + 16*uint8(rangecode.Int(agreed == 255)+rangecode.Int(i == 0))}
		}
		above := uint32(p.Guesses[1].Byte) | uint32(agreed&1)<<8
		p.Contexts = Contexts{
			Hash(uint32(sort), above|recent<<24), Hash(1, recent<<16), Hash(2, recent<<8), Hash(3, recent),
			Hash(4, word), Hash(uint32(sort)<<8|5, uint32(i)<<9|above),
		}
		b = m.bytes.Code(c, &p, b)
		if c.Decoding() {
			field[i] = b
		}
		m.repeats.Add(b)
		if b == 0 && c.Bit(&m.ends[sort], i >= length) {
			return
		}
		recent, agreed = recent<<8|uint32(b), agreed<<1|uint8(rangecode.Int(b == p.Guesses[1].Byte))
		if word = Hash(word+1, uint32(b)); b == '/' {
			word = 0
		}
	}
}
