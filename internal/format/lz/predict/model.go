// Package predict owns the coding of a stream's parse and framing for a
// receiver that already has the stream's plain bytes.
//
// Both sides walk the plain bytes. At each step they ask whether the compressor
// did what it did at the aligned place of an old stream. If not, or if there is
// no such place, they list the matches that the bytes offer and code which was
// taken and how much of it.
//
// There are two coders of that kind. A walk (walk.go, confirm.go, choose.go,
// candidates.go, length.go, decide.go) codes every family in version 1, and
// deflate and LZ4 in version 2. A follower (follow*.go, compare.go, facts.go,
// weigh.go) codes xz and zstd in version 2. They share the rest: the guide to the
// old parse, the finder of matches, and the coding of framing and of strangers.
//
// docs/formats/dense-guide.md has a glossary, and
// docs/formats/lz-parse.md is the specification.
package predict

import (
	"context"
	"fmt"

	"github.com/sheaf/sheaf/internal/format/lz"
	"github.com/sheaf/sheaf/internal/format/lz/family"
	"github.com/sheaf/sheaf/internal/format/rangecode"
	"github.com/sheaf/sheaf/internal/memory"
)

// Span says that the Len plain bytes at New resemble those at OldPos in Old.
// They need not be equal. Spans are given in order of New and do not overlap.
// Old may be of any family and is as [family.Open] or [Model.Decode] gave it.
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
	version Version
	tables  int
	finder  finder
	moves   moves

	family   [8]rangecode.Prob
	families [families]*familyModel // made on first use
	probs    [1 << probBits]rangecode.Prob
}

// A Version is 1 or 2. They differ in how they code the tokens of xz and zstd streams.
type Version int

// New returns a fresh Model whose match finder may use tables bytes. Both
// sides must give the same arguments.
func New(version Version, tables int) *Model { return &Model{version: version, tables: max(tables, 0)} }

// DefaultTables is a good argument for [New] where memory is not short.
const DefaultTables = 32 << 20

// Memory is the most that a Model from New(tables) holds, streams and spans aside.
func Memory(tables int) int64 { return int64(tables+tables/16) + 2<<20 }

// Encode codes the family, tokens and framing of s, as [family.Open] gave them.
func (m *Model) Encode(ctx context.Context, s *lz.Stream, spans []Span) ([]byte, error) {
	c := rangecode.NewEncoder()
	err := s.Check(s.Family)
	if err == nil {
		err = m.code(ctx, c, s, spans, lz.MaxFraming)
	}
	if err != nil {
		return nil, fmt.Errorf("encode parse: %w", err)
	}
	return c.Finish(), nil
}

// Limits bound what a parse may hold, and so the memory and time that it takes.
type Limits struct{ Tokens, Framing int }

// Decode reverses Encode. It takes room for the most tokens from arena, which
// may be nil, or for one per plain byte if that is less. Wrong data gives an
// error or some other stream, so the caller verifies what it writes.
func (m *Model) Decode(ctx context.Context, arena *memory.Arena, data, plain []byte, spans []Span, most Limits) (*lz.Stream, error) {
	s := &lz.Stream{Plain: plain, Tokens: memory.Make[lz.Token](arena, min(max(most.Tokens, 0), len(plain)))[:0], Arena: arena}
	if err := m.code(ctx, rangecode.NewDecoder(data), s, spans, min(most.Framing, lz.MaxFraming)); err != nil {
		return nil, fmt.Errorf("decode parse: %w", err)
	}
	return s, nil
}

// code is both directions: a decoder fills in s.
func (m *Model) code(ctx context.Context, c *rangecode.Coder, s *lz.Stream, spans []Span, mostFraming int) error {
	if len(s.Plain) > lz.MaxPlain {
		return lz.ErrLimit
	}
	if err := checkSpans(spans, len(s.Plain)); err != nil {
		return err
	}
	f := lz.Family(c.Tree(m.family[:], int(s.Family)))
	if !f.Valid() || f != s.Family && !c.Decoding() {
		return lz.Invalid("unknown family")
	}
	if c.Decoding() {
		s.Family = f
	}
	if m.families[f] == nil {
		m.families[f] = &familyModel{}
	}
	w := &walk{
		profile: m.families[f].profile.code(c, f, s, spans),
		c:       c, probs: &m.probs, model: m.families[f], finder: &m.finder, moves: &m.moves,
		guide:  guide{family: f, plain: s.Plain, spans: spans},
		recent: [4]int{1, 1, 1, 1}, agreed: 1<<32 - 1, aheadPos: -1,
	}
	var old []byte
	if len(spans) > 0 && spans[0].Old.Family == f {
		old = spans[0].Old.Framing
	}
	if err := w.codeFraming(ctx, s, old, mostFraming); err != nil {
		return err
	}
	w.text = family.Text(s)
	m.moves.reset(memory.Clone(s.Arena, spans), len(w.text), m.tables)
	follows, tables := m.version > 1 && w.repeats > 0, m.tables
	if follows && w.depth == 1 {
		tables *= 2 // without chains, the finder uses a fifth of them
	}
	m.finder.reset(w.text, w.profile, tables)
	// The model outlives the stream and must not keep its memory alive.
	defer func() { m.finder.text = nil }()
	if !follows {
		return w.codeTokens(ctx, s)
	}
	if w.model.followed == nil {
		w.model.followed = &followModel{}
	}
	return (&follower{walk: *w, learnt: w.model.followed}).codeTokens(ctx, s)
}
