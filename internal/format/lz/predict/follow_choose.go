package predict

import (
	"math/bits"

	"github.com/sheaf/sheaf/internal/format/lz"
)

// An option is a match that the compressor may have taken, perhaps only in part.
type option struct {
	match
	resumes int   // how far its distance matches again after one byte, up to 8
	facts   facts // where it comes from
}

// The values of ownSlot after those of the distances of a comparison.
const (
	foundByFinder = 6
	shortRepeat   = 7
)

// The values of searched.
const (
	beforeSearch = iota
	afterSearch  // only the finder's matches are on the ballot
	withSearch
)

// A poll is what the ballots of one step share.
type poll struct {
	want    choice
	refused choice // the old match, if it was
	facts   facts
	edges   edges
	longest option
}

// choose codes a step that is not the old one. w.near is set for its position.
func (w *follower) choose(want choice, old match, refusedMatch choice, wasRefused bool) (got choice, ok bool) {
	h := w.hint
	p := poll{want: want, refused: refusedMatch}
	p.facts = w.history(2) | firstByte.of(int(w.text[w.pos])) | hintKind.of(h.kind) | refused.of(flag(wasRefused)) |
		hintLeft.of(min(h.length, 15)) | wasHeld.of(int(w.agreed>>1&1))
	if h.kind != unaligned {
		p.edges = w.guide.edges(w.pos, reach)
	}
	mayBeLiteral := w.literals < maxLiterals && (!wasRefused || h.kind != oldLiteral)
	options := w.listNear(old)
	round := beforeSearch
	if h.kind == unaligned || !w.guide.kin {
		options, round = w.listFound(options), withSearch
	}
	i := w.vote(&p, options, round, mayBeLiteral)
	if i == noneOfThem && round == beforeSearch {
		options = w.listFound(options[:0])
		i = w.vote(&p, options, afterSearch, false)
	}
	switch i {
	case theLiteral:
		return choice{}, true
	case noneOfThem:
		got = w.codeStranger(want, p.longest.length)
	default:
		got = choice{dist: options[i].dist, length: w.codeLength(&p, &options[i])}
	}
	if got.length == 0 || got.length > min(len(w.text)-w.pos, lz.MaxLen) {
		return got, false
	}
	got.alt = w.codeAlt(got, want.alt)
	return got, true
}

// mostMatches leaves room on a ballot for the literal.
const mostMatches = maxOptions - 1

// listNear returns the options that need no search.
func (w *follower) listNear(old match) []option {
	near, options := &w.near, w.options[:0]
	count, least := noSlot, w.shortest(noSlot)
	if w.hint.kind != unaligned {
		count = len(near.masks)
	}
	this, next := near.dists[thisOld]*flag(old.length > 0), near.dists[nextOld]*flag(count > noSlot)
	for k, mask := range near.masks[:count] {
		d := near.dists[k]
		if mask&3 != 3 || k >= noSlot && ((*distances)(&w.recent).slot(d) != noSlot || k == nextOld && d == this) {
			continue
		}
		if n := w.measure(k); n >= least {
			options = append(options, option{
				match{d, n}, min(ones(mask>>(n+1)), 8),
				ownSlot.of(k) | isRepeat.of(flag(k < noSlot)) | fromOld.of(flag(d == this)|flag(d == next)<<1),
			})
		}
	}
	if near.masks[0]&1 != 0 && w.least == 1 {
		options = append(options, option{match{w.recent[0], 1}, min(ones(near.masks[0]>>1), 8), ownSlot.of(shortRepeat)})
	}
	return options
}

// listFound appends the finder's matches at other distances, the longest first.
func (w *follower) listFound(options []option) []option {
	w.searchHere()
	near := &w.near
	for i := len(w.here) - 1; i >= 0 && len(options) < mostMatches; i-- {
		m := w.here[i]
		if (*distances)(&w.recent).slot(m.dist) == noSlot && m.dist != near.dists[thisOld] && m.dist != near.dists[nextOld] {
			options = append(options, option{m, w.resumes(w.pos+m.length+1, m.dist), ownSlot.of(foundByFinder)})
		}
	}
	return options
}

// The results of vote that are no index of an option.
const (
	theLiteral = -1
	noneOfThem = -2
)

// vote codes which of the options was taken.
func (w *follower) vote(p *poll, options []option, round int, mayBeLiteral bool) int {
	near, farthest := &w.near, 0
	for i := range options {
		o := &options[i]
		if o.length > p.longest.length {
			p.longest = *o
		}
		farthest = max(farthest, o.length+o.resumes)
	}
	best, repeat, pairs := &p.longest, near.longestRepeat(0), near.pairs()
	next := max(near.longestRepeat(1), ones(near.masks[nextOld]>>1))
	if round == withSearch && best.length > 0 && w.finder.depth > 1 {
		w.ahead, w.aheadPos = w.finder.search(w.ahead, w.pos+1), w.pos+1
		if n := len(w.ahead); n > 0 {
			next = max(next, w.ahead[n-1].length)
		}
	}
	common := p.facts | searched.of(round)
	taken, wanted := len(options), min(p.want.length, longest)
	for i := range options {
		o := &options[i]
		if o.dist == p.want.dist && o.length >= wanted && (o.length == 1) == (wanted == 1) && wanted >= w.least {
			taken = i
		}
		o.facts |= lengthFacts(o.length) | edge.of(p.edges.at(o.length)) | ending.of(w.fitOf(o.length)) |
			tried.of(flag(o.dist == p.refused.dist)) | resumption.of(coarse(o.resumes))
		w.nominate(matchOption, common|o.facts|distWidth.of(min(width(o.dist)*3/4, 15))|behind.of(coarse(best.length-o.length))|
			overRep.of(coarse(max(o.length-repeat, 0)))|outrun.of(coarse(farthest-o.length-o.resumes))|
			later.of(clamp(next+1-o.length, 3))|handsOver.of(int(pairs>>o.length&1)))
	}
	if mayBeLiteral {
		w.nominate(literalOption, common|lengthFacts(best.length+1)|best.facts&isRepeat|distWidth.of(min(width(best.dist)*3/4, 15))|
			edge.of(p.edges.at(1))|ending.of(p.edges.at(2))|resumption.of(coarse(ones(near.masks[0]>>1)))|overRep.of(coarse(repeat))|
			later.of(clamp(next-best.length, 3))|handsOver.of(int(near.masks[0]&1)))
		taken += flag(taken == len(options) && p.want.length > 0)
	}
	switch got := w.elect(taken); {
	case got < len(options):
		return got
	case got == len(options) && mayBeLiteral:
		return theLiteral
	}
	return noneOfThem
}

// fitOf says whether a match of n bytes ends before, with or after the old one: 1, 2 or 3.
func (w *follower) fitOf(n int) int {
	return (1 + clamp(n-w.hint.length, 1)) * flag(w.hint.kind >= oldStart)
}

// codeLength codes how much of an option was taken: all, or else each shorter length in turn.
func (w *follower) codeLength(p *poll, o *option) int {
	least, full, want := w.shortest(noSlot), o.length, p.want.length
	if full <= least {
		return full
	}
	// A match is cut short where the one after it is cheaper for starting earlier.
	near, end := &w.near, full
	if end > 24 {
		end = 16
		w.compare(w.pos+full-end, near.dists[thisOld], near.dists[nextOld])
	}
	var back [2]int
	for k, mask := range &near.masks {
		back[k/noSlot] = max(back[k/noSlot], bits.LeadingZeros32(^(mask << (reach - 1 - end))))
	}
	common := p.facts&^(pattern|firstByte) | w.history(1) | o.facts&(isRepeat|ownSlot|fromOld|resumption) |
		goesOn.of(coarse(near.longestRepeat(end))) | alignment.of(w.pos&3)
	refusedLength := p.refused.length * flag(p.refused.dist == o.dist && p.refused.alt == 0)

	// Measuring past longest waits until it is known to be paid for by progress.
	whole := func() int {
		if full < longest {
			return full
		}
		return matchLength(w.text, w.pos, o.dist, w.most)
	}
	if (refusedLength != full || w.alts || full == longest) && w.ask(wholeMatch,
		common|o.facts|edgeBefore.of(p.edges.at(full-1))|overlap.of(min(back[0], 7))|overlapOld.of(min(back[1], 7)),
		!w.c.Decoding() && want == whole()) {
		return whole()
	}
	if full == longest {
		return int(min(w.c.Number(&w.model.long, uint64(want)), lz.MaxLen+1))
	}
	for n := full - 1; n > least; n-- {
		cut := full - n
		if w.ask(matchEnds, common|lengthFacts(n)|firstByte.of(int(w.text[w.pos+n]))|ending.of(w.fitOf(n))|edge.of(p.edges.at(n))|
			tried.of(flag(n == refusedLength))|cutBy.of(min(cut, 7))|overlap.of(clamp(cut+1-back[0], 2))|overlapOld.of(clamp(cut+1-back[1], 2)), want == n) {
			return n
		}
	}
	return least
}
