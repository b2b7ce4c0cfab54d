package predict

import (
	"cmp"
	"slices"
)

const movePageBits = 9

// moves reverses the alignment: it guesses by how much an old position has
// moved in the new stream. Guesses are checked against the bytes, so old
// streams and distant pages may share entries.
type moves struct {
	// shifts has, for each page, the shifts of the two longest spans from it.
	shifts [][2]int32
}

// page numbers the pages of an old stream, starting from its size so that
// different streams seldom collide.
func (m *moves) page(oldSize, pos int) *[2]int32 {
	return &m.shifts[(oldSize+pos>>movePageBits)&(len(m.shifts)-1)]
}

// reset learns from spans, which it reorders.
func (m *moves) reset(spans []Span, size, tables int) {
	m.shifts = resize(m.shifts, 1<<min(width(size>>movePageBits)+1, width(tables/128|1<<12)-1))
	clear(m.shifts)
	slices.SortStableFunc(spans, func(a, b Span) int { return cmp.Compare(a.Len, b.Len) })
	for _, s := range spans {
		for pos := s.OldPos >> movePageBits << movePageBits; pos < s.OldPos+s.Len; pos += 1 << movePageBits {
			if e, shift := m.page(len(s.Old.Plain), pos), int32(s.New-s.OldPos); e[0] != shift {
				e[0], e[1] = shift, e[0]
			}
		}
	}
}

// carry finds the distance that stands for an old one at this position: the
// first guess that matches want bytes, or else the one that matches most.
func (w *walk) carry(dist, want int) match {
	g, pos := &w.guide, w.pos
	source := g.old(pos) - dist
	if source >= g.span.OldPos {
		return match{dist, w.finder.measure(pos, dist)}
	}
	var best match
	e := w.moves.page(len(g.span.Old.Plain), source)
	for _, shift := range [...]int32{e[0], e[1], int32(pos - dist - source)} {
		if d := pos - source - int(shift); d > 0 && d <= pos {
			if n := w.finder.measure(pos, d); n >= want {
				return match{d, n}
			} else if n > best.length {
				best = match{d, n}
			}
		}
	}
	return best
}
