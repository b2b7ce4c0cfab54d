package predict

import (
	"cmp"
	"slices"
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
	plain []byte
	spans []Span // those not yet passed
	// origins lists the spans of each old stream by their old position.
	origins map[*lz.Stream][]Span

	span     Span
	siblings []Span
	tokens   []lz.Token // of span.Old
	at       int        // the first token that ends after the aligned position
	changed  int        // the next position that differs from the old one
}

func newGuide(plain []byte, spans []Span) (guide, error) {
	g := guide{plain: plain, spans: spans, origins: map[*lz.Stream][]Span{}}
	end := 0
	for _, s := range spans {
		if s.Old == nil || s.New < end || s.Len < 0 || s.Len > len(plain)-s.New || s.OldPos < 0 || s.Len > len(s.Old.Plain)-s.OldPos {
			return g, lz.Invalid("alignment out of range")
		}
		end = s.New + s.Len
		g.origins[s.Old] = append(g.origins[s.Old], s)
	}
	for _, list := range g.origins {
		slices.SortStableFunc(list, func(a, b Span) int { return cmp.Compare(a.OldPos, b.OldPos) })
	}
	return g, nil
}

// old is the position that pos is aligned with.
func (g *guide) old(pos int) int { return pos - g.span.New + g.span.OldPos }

// seek moves to pos, which never falls.
func (g *guide) seek(pos int) hint {
	for pos >= g.span.New+g.span.Len {
		if len(g.spans) == 0 || g.spans[0].New > pos {
			return hint{}
		}
		g.span, g.spans = g.spans[0], g.spans[1:]
		g.tokens, g.siblings, g.changed = g.span.Old.Tokens, g.origins[g.span.Old], -1
		g.at = sort.Search(len(g.tokens), func(i int) bool { return g.tokens[i].End() > g.old(pos) })
	}
	if len(g.tokens) == 0 {
		return hint{}
	}
	old := g.old(pos)
	if g.changed < pos {
		g.changed = pos + common(g.plain[pos:g.span.New+g.span.Len], g.span.Old.Plain[old:])
	}
	for g.at < len(g.tokens) && g.tokens[g.at].End() <= old {
		g.at++
	}
	h := hint{oldLiteral, len(g.span.Old.Plain) - old, g.changed - pos}
	if g.at < len(g.tokens) {
		switch t := g.tokens[g.at]; {
		case int(t.Pos) > old:
			h.length = int(t.Pos) - old
		case int(t.Pos) == old:
			h.kind, h.length = oldStart, t.Len()
		default:
			h.kind, h.length = oldInside, t.End()-old
		}
	}
	return h
}

// carry gives the distance at pos that corresponds to an old one: to where the
// old source now lies if that matches want bytes, or else the best attempt.
func (g *guide) carry(f *finder, pos, dist, want int) match {
	var best match
	try := func(dist int) bool {
		if dist > 0 && dist <= pos {
			if n := f.measure(pos, dist); n > best.length {
				best = match{dist, n}
			}
		}
		return best.length >= want
	}
	if source := g.old(pos) - dist; source < g.span.OldPos {
		i, j := 0, len(g.siblings)
		for i < j {
			if mid := (i + j) >> 1; g.siblings[mid].OldPos <= source {
				i = mid + 1
			} else {
				j = mid
			}
		}
		for k := i - 1; k >= max(i-2, 0); k-- {
			if s := &g.siblings[k]; try(pos - (source - s.OldPos + s.New)) {
				return best
			}
		}
	}
	try(dist)
	return best
}

// edges marks, for the 64 positions from pos on, where old matches start and
// which bytes are old literals.
type edges struct{ starts, literals uint64 }

func (g *guide) edges(pos int) edges {
	e, old := edges{literals: 1<<64 - 1}, g.old(pos)
	for _, t := range g.tokens[g.at:] {
		from := int(t.Pos) - old
		if from >= 64 {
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
