// Package predict owns the coding of a stream's parse and framing for a
// receiver that already has the stream's plain bytes.
package predict

import (
	"context"
	"fmt"

	"github.com/sheaf/sheaf/internal/format/lz"
	"github.com/sheaf/sheaf/internal/format/lz/family"
	"github.com/sheaf/sheaf/internal/format/rangecode"
)

// Span says that the Len plain bytes at New resemble those at OldPos in Old.
// They need not be equal. Spans are given in order of New and do not overlap.
// Old may be of any family and must have its Plain, Tokens and Framing.
type Span struct {
	New, Len int
	Old      *lz.Stream
	OldPos   int
}

// Model is the adaptive state. It carries over from stream to stream, so a
// decoding Model must see the same streams, with the same spans and in the same
// order, as the encoding one. It is not safe for concurrent use, and is of no
// further use after an error.
type Model struct {
	tables int
	coder  coder
}

// New returns a fresh Model whose match finder may use tables bytes. Both
// sides must give the same number.
func New(tables int) *Model { return &Model{tables: max(tables, 0)} }

// DefaultTables is a good argument for [New] where memory is not short.
const DefaultTables = 32 << 20

// Memory is the most that a Model from New(tables) holds, streams and spans aside.
func Memory(tables int) int64 { return int64(tables) + 4<<20 }

// Encode codes the family, tokens and framing of s, as [family.Open] gave them.
func (m *Model) Encode(ctx context.Context, s *lz.Stream, spans []Span) ([]byte, error) {
	c := rangecode.NewEncoder()
	err := s.Check(s.Family)
	if err == nil {
		err = m.code(ctx, c, s, spans, len(s.Tokens))
	}
	if err != nil {
		return nil, fmt.Errorf("encode parse: %w", err)
	}
	return c.Finish(), nil
}

// Decode reverses Encode. It refuses a parse of more than maxTokens tokens and
// allocates for that many, or one per plain byte if that is less. Wrong data
// gives an error or some other stream, so the caller verifies what it writes.
func (m *Model) Decode(ctx context.Context, data, plain []byte, spans []Span, maxTokens int) (*lz.Stream, error) {
	maxTokens = min(max(maxTokens, 0), len(plain))
	s := &lz.Stream{Plain: plain, Tokens: make([]lz.Token, 0, maxTokens)}
	if err := m.code(ctx, rangecode.NewDecoder(data), s, spans, maxTokens); err != nil {
		return nil, fmt.Errorf("decode parse: %w", err)
	}
	return s, nil
}

// code is both directions: a decoder fills in s.
func (m *Model) code(ctx context.Context, c *rangecode.Coder, s *lz.Stream, spans []Span, maxTokens int) error {
	if len(s.Plain) > lz.MaxPlain {
		return lz.ErrLimit
	}
	g, err := newGuide(s.Plain, spans)
	if err != nil {
		return err
	}
	k := &m.coder
	p, err := k.profiles.code(c, s)
	if err != nil {
		return err
	}
	k.walk = walk{c: c, profile: p, guide: g, recent: [4]int{1, 1, 1, 1}, aheadPos: -1}
	// The model outlives the stream and must not keep its memory alive.
	defer func() { k.walk, k.finder.text = walk{}, nil }()
	var old []byte
	if len(spans) > 0 && spans[0].Old.Family == p.family {
		old = spans[0].Old.Framing
	}
	if err := k.codeFraming(s, old); err != nil {
		return err
	}
	if c.Decoding() {
		s.Family = p.family
	}
	k.finder.reset(family.Text(s), p, m.tables)
	return k.codeTokens(ctx, s, maxTokens)
}
