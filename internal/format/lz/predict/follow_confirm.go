package predict

import (
	"math/bits"

	"github.com/sheaf/sheaf/internal/format/lz"
)

// mostConfirmed is the most literals that one question is about.
const mostConfirmed = 16

// record returns the facts about how the old parse has fared, for an old step
// of n bytes and the old match t.
func (w *follower) record(n int, t lz.Token) facts {
	clean := w.hint.clean - n
	return w.history(1) | held.of(int(w.agreed&15)) | streak.of(min(width(w.streak), 7)) |
		unchanged.of(flag(clean >= 0)+flag(clean > 8)+flag(clean > 64)) | failed.of(flag(w.doubted.refused)) |
		oldIdentity.of(int(identity(t)>>24))
}

func (w *follower) note(taken bool) {
	w.agreed, w.streak = w.agreed<<1|uint32(flag(taken)), w.streak*flag(taken)
}

// confirmLiterals codes how many of the next n old literals are literals again.
func (w *follower) confirmLiterals(n int) int {
	g, near := &w.guide, &w.near
	var t lz.Token
	if g.at < len(g.tokens) {
		t = g.tokens[g.at]
	}
	w.compare(w.pos, w.upcoming(g.at), w.recent[0])
	within := uint32(1)<<n - 1
	pairs, single := near.pairs()&within, near.masks[0]&within
	back := bits.LeadingZeros32(^(near.masks[thisOld] << (reach - n))) // of the next match, into the literals
	common, text, have := w.record(n, t), w.text[w.pos:], w.literalsAhead()

	longest := 0
	if pairs != 0 {
		first := bits.TrailingZeros32(pairs)
		longest = 1 + clamp(first+near.longestRepeat(first)-n, 3)
	}
	holds := w.ask(literalsHold, common|lengthFacts(n)|ownSlot.of(min(t.Len(), 7))|firstByte.of(int(text[0]))|
		rival.of(min(longest, 7))|singles.of(int(single&3)|flag(single > 3)<<2)|anyPair.of(flag(pairs != 0))|early.of(min(back, 3)), have >= n)
	if w.note(holds); holds {
		return n
	}
	for i := range n - 1 {
		if w.ask(matchStarts, common|lengthFacts(n-i)|ownSlot.of(min(i, 7))|firstByte.of(int(text[i]))|nextByte.of(int(text[i+1])%64)|
			rival.of(min(near.longestRepeat(i), 7))|singles.of(int(single>>i&3)|flag(single>>i > 3)<<2)|anyPair.of(flag(pairs>>i > 1))|
			early.of(flag(back > 0)+flag(back >= n-i)+flag(back == n-i)), have == i) {
			return i
		}
	}
	return n - 1
}

// step codes one literal or match. It reports false if a decoder's data
// describes no match.
func (w *follower) step(want choice, literalRefused bool) (choice, bool) {
	h, g := w.hint, &w.guide
	old := match{dist: w.recent[0]}
	if h.kind >= oldStart {
		if m := w.carry(int(g.tokens[g.at].Dist), min(h.length, longest)); m.length > 0 {
			old = m
		}
	}
	w.compare(w.pos, old.dist, w.upcoming(g.at+flag(h.kind != oldLiteral)))
	if h.kind != oldStart || !g.kin || h.length > len(w.text)-w.pos {
		if !literalRefused {
			w.note(false)
		}
		return w.choose(want, old, choice{}, literalRefused)
	}
	if t := w.doubted.token; w.doubted.refused && int(t.Pos) == w.pos {
		w.note(false)
		return w.choose(want, old, choice{int(t.Dist), t.Len(), t.Alt()}, true)
	}
	w.catchUp()
	was := w.oldRecent.slot(int(g.tokens[g.at].Dist))
	same, k := w.propose(old, was)
	holds := same.length > 0 && w.confirmMatch(same, k, was, same.dist == old.dist, want == same)
	if w.note(holds); holds {
		w.streak++
		return same, true
	}
	return w.choose(want, old, same, same.length > 0)
}

// propose returns the match that stands for the old one, which was in the given
// slot, and the index of its distance in w.near. A compressor keeps to a recent
// distance where it can, even if the old parse had others at hand.
func (w *follower) propose(old match, was int) (choice, int) {
	n, need := w.hint.length, min(w.hint.length, longest)
	slot := noSlot
	if old.length >= need {
		slot = (*distances)(&w.recent).slot(old.dist)
	}
	switch {
	case n == 1:
		return choice{dist: w.recent[0], length: int(w.near.masks[0] & 1)}, 0
	case slot == was && old.length >= need:
	case was != noSlot && w.measure(was) >= need:
		return choice{dist: w.recent[was], length: n}, was
	case slot == noSlot:
		for k := range w.repeats {
			if w.measure(k) >= need {
				return choice{dist: w.recent[k], length: n}, k
			}
		}
	}
	if old.length < need {
		return choice{}, 0
	}
	return choice{old.dist, n, w.guide.tokens[w.guide.at].Alt()}, slot
}

// confirmMatch codes whether the step is same, whose distance is number k of w.near.
func (w *follower) confirmMatch(same choice, k, was int, isCarried, yes bool) bool {
	g, near, n := &w.guide, &w.near, same.length
	t, oldText := g.tokens[g.at], g.span.Old.Plain
	next := 0
	if g.at+1 < len(g.tokens) {
		x := g.tokens[g.at+1]
		next = min(int(x.Pos)-t.End(), 2) + 1 + 4*flag(x.Dist == t.Dist || int(x.Dist) == w.oldRecent[0])
	}
	var others uint32
	for i, mask := range near.masks[:noSlot] {
		others |= leading(mask) * uint32(flag(near.dists[i] != same.dist))
	}
	mask := near.masks[k]
	return w.ask(matchHolds, w.record(n, t)|lengthFacts(n)|isRepeat.of(flag(k < noSlot))|ownSlot.of(k)|oldSlot.of(was)|
		firstByte.of(int(w.text[w.pos]))|rival.of(clamp(ones(others)-n, 3))|spare.of(flag(w.measure(k) > n))|
		wasCut.of(flag(t.End() < len(oldText) && oldText[t.End()] == oldText[t.End()-int(t.Dist)]))|carried.of(flag(isCarried))|
		oldNext.of(next)|nextEarly.of(int(near.masks[nextOld]>>(n-1)&1))|resumed.of(coarse(ones(mask>>(n+1)))), yes)
}
