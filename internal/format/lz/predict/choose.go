package predict

import (
	"math/bits"

	"github.com/sheaf/sheaf/internal/format/lz"
)

// scene is what is known at a step before any of its candidates is asked about.
type scene struct {
	edges edges
	// state is 0 to 15: the kind of hint, whether it was refused, and whether
	// the bytes allow it.
	state int
	// eager is set if the finder is asked first. Otherwise it is asked only when
	// all other candidates have been refused, which is seldom.
	eager bool
}

// choose codes a step that is not known to be the old one. It reports false if
// a decoder's data describes no match.
func (w *walk) choose(want choice, old match, refused bool) (got choice, ok bool) {
	h := w.hint
	allowed := h.kind >= oldStart && old.length >= min(h.length, w.finder.limit) || h.kind == oldLiteral && h.clean > 0
	s := scene{state: h.kind | flag(refused)<<2 | flag(allowed)<<3, eager: true}
	if h.kind != unaligned {
		s.edges = w.guide.edges(w.pos, 64)
		s.eager = w.repeats == 0 || !w.guide.kin || bits.OnesCount32(w.agreed) < 4
	}
	list := w.gather(old, s.eager)
	var best candidate
	if len(list) > 0 {
		best = list[0]
	}
	if w.literals < maxLiterals && (!refused || h.kind != oldLiteral) && w.isLiteral(&s, &best, want.length == 0) {
		return choice{}, true
	}
	got, ok = w.pick(&s, list, 2*flag(s.eager), want)
	if !ok && !s.eager {
		got, ok = w.pick(&s, w.gatherMore(), 1, want)
	}
	if !ok {
		got = w.codeStranger(want, best.length)
	}
	if got.length == 0 || got.length > min(len(w.text)-w.pos, lz.MaxLen) {
		return got, false
	}
	got.alt = w.codeAlt(got, want.alt)
	return got, true
}

// codeAlt codes how a match is spelt.
func (w *walk) codeAlt(m choice, alt int) int {
	if w.alts && w.c.Bit(&w.model.hasAlt[w.slot(m.dist)][w.steps&3][flag(m.length == w.most)], alt != 0) {
		return w.c.Tree(w.model.alt[:], alt)
	}
	return 0
}

// isLiteral codes whether the step is a literal although best is on offer. A
// compressor does that when the next byte starts something better.
func (w *walk) isLiteral(s *scene, best *candidate, bit bool) bool {
	q, later := askBlindLiteral, match{}
	if s.eager {
		q = askLiteral
	}
	if s.eager && best.length > 0 {
		w.ahead, w.aheadPos = w.finder.search(w.ahead, w.pos+1), w.pos+1
		if n := len(w.ahead); n > 0 {
			later = w.ahead[n-1]
		}
	}
	rep0, prev := w.resumes(w.pos+1, w.recent[0])*flag(w.repeats > 0), int(w.text[max(w.pos-1, 0)])
	short, afterLiteral := min(best.length, 4), flag(w.steps&3 == stepLiteral)
	return w.decide(q, s.state|min(best.length, 3)<<4, bit,
		of5(min(best.length, 7), width(max(best.dist-1, 0)), best.slot, flag(later.length > best.length), w.steps&3),
		of5(clamp(later.length-best.length, 4), scale(best.length), clamp(width(later.dist)-width(best.dist), 6)/2, best.repeat(), afterLiteral),
		of6(s.state, s.edges.at(1), s.edges.at(best.length), short, int(w.agreed&7), best.old),
		of6(clamp(w.bestRepeat(w.pos+1).length-best.length, 3), rep0, min(best.length, 5), best.slot, w.cut, w.steps&3),
		of5(int(w.text[w.pos]), short, best.repeat(), prev>>5, afterLiteral),
		of4(w.steps&0xfff, short, best.repeat(), w.pos&3*flag(w.family == lz.XZ)))
}

// pick asks of each candidate in turn whether it was taken. round tells the
// lists apart: 0 without the finder, 1 the finder's alone, 2 all together.
func (w *walk) pick(s *scene, list []candidate, round int, want choice) (choice, bool) {
	for i := range list {
		c, next, nextAfter := &list[i], candidate{}, 0
		if i+1 < len(list) {
			next = list[i+1]
			nextAfter = min(w.resumes(w.pos+next.length+1, next.dist), 3)
		}
		place := min(i, 1) | flag(next.length == 0)<<1 | round<<2
		kind := c.slot | flag(c.nearer > 0)<<3
		taken := c.dist == want.dist && c.length >= min(want.length, w.finder.limit) && want.length >= w.shortest(c.slot)
		if w.decide(askCandidate, place|flag(c.old > 0)<<4|c.repeat()<<5, taken,
			of6(kind, min(i, 3), scale(c.length), place, w.steps&3, w.cut),
			of6(s.state, c.old|next.old<<2, w.fit(c), s.edges.at(c.length), place, flag(c.nearer > 0)),
			of5(clamp(c.length-next.length, 4), clamp(width(c.dist)-width(next.dist), 8), c.repeat(), next.repeat(), place),
			of6(w.resumes(w.pos+c.length+1, c.dist), nextAfter, kind, next.slot, place>>1, clamp(c.length-next.length, 1)),
			of4(width(c.dist), scale(c.length), kind, place>>1),
			of4(c.dist*flag(c.dist < 256), w.steps&15, c.slot, min(c.length, 3))) {
			return choice{dist: c.dist, length: w.codeLength(s, c, want.length)}, true
		}
	}
	return choice{}, false
}

// fit says whether a candidate ends before, with or after the old match.
func (w *walk) fit(c *candidate) int {
	return clamp(c.length-w.hint.length, 1) * flag(w.hint.kind >= oldStart)
}
