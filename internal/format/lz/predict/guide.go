package predict

import (
	"sort"

	"github.com/sheaf/sheaf/internal/format/lz"
)

// What the old parse has at the aligned position.
const (
	unaligned = iota
	oldLiteral
	oldStart
	oldInside
)

// hint is the old parse at one position.
type hint struct {
	kind int
	// length is what is left of the old match, or of the old run of literals.
	length int
	// clean counts the bytes from here on that equal the old ones.
	clean int
}

// guide follows the old parses along the alignment.
type guide struct {
	family lz.Family
	plain  []byte
	spans  []Span // those not yet entered

	span    Span
	kin     bool       // whether span.Old is of the same family
	tokens  []lz.Token // of span.Old
	at      int        // the first token that ends after the aligned position
	changed int        // the next position that differs from the old one
}

func checkSpans(spans []Span, size int) error {
	end := 0
	for _, s := range spans {
		if s.Old == nil || s.New < end || s.Len < 0 || s.Len > size-s.New || s.OldPos < 0 || s.Len > len(s.Old.Plain)-s.OldPos {
			return lz.Invalid("alignment out of range")
		}
		end = s.New + s.Len
	}
	return nil
}

// old is the position that pos is aligned with.
func (g *guide) old(pos int) int { return pos - g.span.New + g.span.OldPos }

// seek moves to pos, which never falls.
func (g *guide) seek(pos int) hint {
	if pos >= g.span.New+g.span.Len && !g.enter(pos) || len(g.tokens) == 0 {
		return hint{}
	}
	old := g.old(pos)
	if g.changed < pos {
		g.findChange(pos)
	}
	for ; g.at < len(g.tokens); g.at++ {
		switch t := g.tokens[g.at]; {
		case int(t.Pos) > old:
			return hint{oldLiteral, int(t.Pos) - old, g.changed - pos}
		case int(t.Pos) == old:
			return hint{oldStart, t.Len(), g.changed - pos}
		case t.End() > old:
			return hint{oldInside, t.End() - old, g.changed - pos}
		}
	}
	return hint{oldLiteral, len(g.span.Old.Plain) - old, g.changed - pos}
}

func (g *guide) findChange(pos int) {
	g.changed = pos + common(g.plain[pos:g.span.New+g.span.Len], g.span.Old.Plain[g.old(pos):])
}

// enter moves to the span that holds pos, if there is one.
func (g *guide) enter(pos int) bool {
	for len(g.spans) > 0 && g.spans[0].New+g.spans[0].Len <= pos {
		g.spans = g.spans[1:]
	}
	if len(g.spans) == 0 || g.spans[0].New > pos {
		return false
	}
	g.span, g.tokens, g.changed = g.spans[0], g.spans[0].Old.Tokens, -1
	g.kin = g.span.Old.Family == g.family
	g.at = sort.Search(len(g.tokens), func(i int) bool { return g.tokens[i].End() > g.old(pos) })
	return true
}

// edges marks, for the 64 positions from some one on, where old matches start
// and which bytes are old literals.
type edges struct{ starts, literals uint64 }

// edges looks at the old matches that start within the next n bytes.
func (g *guide) edges(pos, n int) edges {
	e, old := edges{literals: 1<<64 - 1}, g.old(pos)
	for _, t := range g.tokens[g.at:] {
		from := int(t.Pos) - old
		if from >= n {
			break
		}
		if from >= 0 {
			e.starts |= 1 << from
		}
		e.literals &^= 1<<(t.End()-old) - 1<<max(from, 0)
	}
	return e
}

// at is the kind of hint n bytes ahead, as far as e knows.
func (e edges) at(n int) int {
	switch {
	case n >= 64 || e == edges{}:
		return unaligned
	case e.starts>>n&1 != 0:
		return oldStart
	case e.literals>>n&1 != 0:
		return oldLiteral
	}
	return oldInside
}
