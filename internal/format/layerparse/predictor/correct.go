package predictor

import (
	"cmp"
	"math/bits"
	"slices"

	"github.com/sheaf/sheaf/internal/format/lz"
	"github.com/sheaf/sheaf/internal/format/rangecode"
)

// correct codes the true match that starts at pos or later, and before the guess ends.
func (p *Predictor) correct(pos int, guess, truth match) (match, error) {
	p.Misses++
	m := match{start: p.codeStart(pos, guess, truth.start)}
	if m.start < pos || m.start+minMatch > p.end {
		return m, lz.Invalid("a match starts outside its run")
	}
	literals := m.start - p.matched
	m.alt = p.coder.Tree(p.models.alt[guess.alt][min(literals, 1)][:], truth.alt)
	switch {
	case m.alt != 0 && p.part.Family == lz.Zstd:
		m.dist = int(p.repeats.Slots(uint32(literals))[m.alt-1])
	case p.mayShare(m.start, guess) && p.askOfStart(askSameDist, m.start, guess, truth.dist == guess.dist):
		m.dist = guess.dist
	default:
		m.dist = p.codeDist(m.start, guess, truth)
	}
	if m.dist < 1 || m.dist > lz.MaxPlain {
		return m, lz.Invalid("a match has an impossible distance")
	}
	m.length = p.codeLength(m, guess, truth.length)
	if m.length < minMatch || m.end() > p.end {
		return m, lz.Invalid("a match ends outside its run")
	}
	return m, nil
}

func (p *Predictor) codeStart(pos int, guess match, start int) int {
	switch {
	case guess.length > 0 && p.ask(askSameStart, pos, guess, start == guess.start):
		return guess.start
	case guess.length > 0 && (guess.start == pos || p.ask(askLater, pos, guess, start > guess.start)):
		return guess.start + 1 + p.number(&p.models.later, start-guess.start-1)
	case guess.start == pos+1 || p.ask(askAtOnce, pos, guess, start == pos):
		return pos
	}
	return guess.start - 1 - p.number(&p.models.earlier, guess.start-1-start)
}

// stop is where a match at start must end.
func (p *Predictor) stop(start int) int {
	if p.part.Family == lz.Zstd {
		return p.end
	}
	return min(start+maxDeflate, p.end)
}

// visible is the length of the match at start with the distance dist, or 0 if
// its source is not in the text.
func (p *Predictor) visible(start, dist int) int {
	if dist < 1 || dist > maxWindow || start-dist < p.origin {
		return 0
	}
	return p.measure(start, start-dist, p.stop(start))
}

// mayShare reports whether a match at start could have the distance of guess.
func (p *Predictor) mayShare(start int, guess match) bool {
	return p.visible(start, guess.dist) >= minMatch
}

// shift says in a few values where start is, seen from the guess.
func shift(start int, guess match) int { return min(max(start-guess.start, -3), 3) + 3 }

// askOfStart codes the answer to a question about the true match at start.
func (p *Predictor) askOfStart(question, start int, guess match, answer bool) bool {
	moved, length := shift(start, guess), scale(guess.length)
	return p.decide(question, answer,
		0,
		moved,
		join(moved, length, guess.alt),
		join(moved, bits.Len(uint(guess.dist)), 0),
		join(moved, min(start-p.matched, 3), int(p.verdicts&15)),
		join(int(p.text[start]), moved, 0))
}

// candidate is a distance and the length of its match.
type candidate struct{ dist, length int }

// candidates lists the matches at start, the longest first and then the nearest.
func (p *Predictor) candidates(start, except int) []candidate {
	p.places, p.listed = p.nearest(p.places[:0], start, p.profile.Listed), p.listed[:0]
	for _, q := range p.places {
		if start-q != except {
			p.listed = append(p.listed, candidate{start - q, p.measure(start, q, min(start+maxDeflate, p.end))})
		}
	}
	p.work += 4 * len(p.listed)
	slices.SortFunc(p.listed, func(a, b candidate) int { return cmp.Or(b.length-a.length, a.dist-b.dist) })
	return p.listed
}

// codeDist codes a distance by its place among the candidates, or else as a number.
func (p *Predictor) codeDist(start int, guess, truth match) int {
	var list []candidate
	at, possible := -1, p.profile.Listed > 0 && start+p.profile.Key <= p.end
	// A rare correction is not worth the time and memory of an index.
	if possible && !p.coder.Decoding() && p.Misses*rare > p.next+rare*8 {
		list = p.candidates(start, guess.dist)
		at = slices.IndexFunc(list, func(c candidate) bool { return c.dist == truth.dist })
	}
	if !possible || !p.askOfStart(askListed, start, guess, at >= 0) {
		return 1 + p.number(&p.models.dist, truth.dist-1)
	}
	if p.coder.Decoding() {
		list = p.candidates(start, guess.dist)
	}
	if len(list) == 0 {
		return 0
	}
	return p.choose(list, start, guess, at).dist
}

// rare is the number of tokens for each correction above which distances are spelt out.
const rare = 256

// choose codes the index at of a candidate: first its length, and then its
// rank among those of that length.
func (p *Predictor) choose(list []candidate, start int, guess match, at int) candidate {
	moved, nearest := shift(start, guess), slices.MinFunc(list, func(a, b candidate) int { return a.dist - b.dist }).dist
	for tier := 0; ; tier++ {
		first, n := list[0], 1
		for n < len(list) && list[n].length == first.length {
			n++
		}
		gain := min(max(start+first.length-guess.end(), -4), 4) + 4
		length, width := scale(first.length), bits.Len(uint(first.dist))
		if n < len(list) && !p.decide(askLength, at < n,
			join(min(tier, 8), moved, gain),
			join(length, min(tier, 2), min(n, 4)),
			join(min(first.length-list[n].length, 8), width, bits.Len(uint(list[n].dist))),
			join(rangecode.Int(first.dist == nearest), rangecode.Int(first.dist < guess.dist), 9*moved+gain),
			join(scale(n), scale(len(list)-n), min(tier, 2)),
			join(length, scale(list[n].length), moved)) {
			list, at = list[n:], at-n
			continue
		}
		for rank, c := range list[:n-1] {
			width, place := bits.Len(uint(c.dist)), scale(rank)
			if p.decide(askRank, at == rank,
				join(place, moved, gain),
				join(place, length, 0),
				join(min(rank, 3), width, bits.Len(uint(list[rank+1].dist))),
				join(min(rank, 3), scale(n-rank), 0),
				join(min(rank, 3), rangecode.Int(p.text[start-c.dist-1] == p.text[start-1]), min(start-p.matched, 2)),
				join(min(rank, 3), scale(list[rank+1].dist-c.dist), rangecode.Int(c.dist < guess.dist))) {
				return c
			}
		}
		return list[n-1]
	}
}

// codeLength codes the length of m, which is most often all that agrees.
func (p *Predictor) codeLength(m, guess match, length int) int {
	whole := p.visible(m.start, m.dist)
	if whole < minMatch {
		return minMatch + p.number(&p.models.length, length-minMatch)
	}
	same := rangecode.Int(m.dist == guess.dist)
	moved, size := shift(m.start, guess), scale(whole)
	if p.decide(askWhole, length == whole,
		0, join(same, moved, m.alt), join(same, size, 0), join(same, moved, size),
		join(same, int(p.text[m.start+whole-1]), 0), join(same, int(p.verdicts&63), 0)) {
		return whole
	}
	return whole - 1 - p.number(&p.models.shortfall, whole-1-length)
}
