package lz

import (
	"github.com/sheaf/sheaf/internal/memory"
)

// Cursor hands an untrusted [Stream] to a writer, a block at a time. Its
// Reader reads the framing.
type Cursor struct {
	Reader
	// Pos is the first plain byte not yet handed out, and Tokens are those from there on.
	Pos    int
	Tokens []Token
	size   int
}

// NewCursor checks s and returns a cursor at its start.
func NewCursor(s *Stream, f Family) (*Cursor, error) {
	if err := s.Check(f); err != nil {
		return nil, err
	}
	return &Cursor{Reader: Reader{Rest: s.Framing}, Tokens: s.Tokens, size: len(s.Plain)}, nil
}

// Left is the number of plain bytes not yet handed out.
func (c *Cursor) Left() int { return c.size - c.Pos }

// Block is a range of plain bytes and the tokens within it.
type Block struct {
	Start, End int
	Tokens     []Token
}

// Block hands out the next n plain bytes. It fails, and returns an empty block,
// if there are fewer or if a match crosses their end.
func (c *Cursor) Block(n int) Block {
	end, count := c.Pos+n, 0
	for count < len(c.Tokens) && int(c.Tokens[count].Pos) < end {
		count++
	}
	if n < 0 || n > c.Left() || count > 0 && c.Tokens[count-1].End() > end {
		c.Fail("block does not fit the parse")
		return Block{Start: c.Pos, End: c.Pos}
	}
	b := Block{Start: c.Pos, End: end, Tokens: c.Tokens[:count]}
	c.Pos, c.Tokens = end, c.Tokens[count:]
	return b
}

// Stored is Block for a block that can hold no matches.
func (c *Cursor) Stored(n int) Block {
	b := c.Block(n)
	if len(b.Tokens) > 0 {
		c.Fail("match in a stored block")
	}
	return b
}

// Going reports whether a writer that has produced out should carry on.
func (c *Cursor) Going(out []byte, limit int) bool {
	if c.Err == nil && len(out) > limit {
		c.Err = ErrLimit
	}
	return c.Err == nil
}

// Finish returns out if it is within limit and the whole stream was used.
func (c *Cursor) Finish(out []byte, limit int) ([]byte, error) {
	if c.Left() > 0 || len(c.Rest) > 0 {
		c.Fail("framing does not fit the plain bytes")
	}
	if !c.Going(out, limit) {
		return nil, c.Err
	}
	return out, nil
}

// Output returns an empty buffer for the compressed form of s. A caller that
// knows the size gives it as the limit, and nothing is then reallocated.
func Output(s *Stream, limit int) []byte {
	if s.Arena != nil {
		return memory.Make[byte](s.Arena, max(limit, 0)+slack)[:0]
	}
	return make([]byte, 0, min(max(limit, 0), len(s.Plain)/2+256)+slack)
}

// Explicit is the slot of a match that spells out its distance.
const Explicit = -1

// AltFor is the [Token.Alt] of a match that used the repeat slot used, where
// first is the lowest slot that holds its distance. Either may be [Explicit].
func AltFor(used, first int) int {
	switch used {
	case first:
		return 0
	case Explicit:
		return 1
	}
	return used + 1
}

// SlotFor reverses [AltFor]. It reports false if no such slot of repeats holds
// the distance of t.
func SlotFor(t Token, repeats []uint32) (int, bool) {
	switch alt := t.Alt(); alt {
	case 0:
		return FirstSlot(t.Dist, repeats), true
	case 1:
		return Explicit, true
	default:
		return alt - 1, alt <= len(repeats) && repeats[alt-1] == t.Dist
	}
}

// FirstSlot is the lowest index of dist in repeats, or [Explicit].
func FirstSlot(dist uint32, repeats []uint32) int {
	for i, d := range repeats {
		if d == dist {
			return i
		}
	}
	return Explicit
}
