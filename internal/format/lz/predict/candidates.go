package predict

import "slices"

// candidate is a match that the compressor may have taken.
type candidate struct {
	match
	slot   int
	old    int // 1 if it stands for the old match here, 2 for the next one
	nearer int // one more than the finder's next shorter match; 0 if not the finder's
}

func (c candidate) repeat() int { return flag(c.slot != noSlot) }

// add returns the entry of w.candidates for m, which it appends if need be.
func (w *walk) add(m match) *candidate {
	for i := range w.candidates {
		if w.candidates[i].dist == m.dist {
			return &w.candidates[i]
		}
	}
	w.candidates = append(w.candidates, candidate{match: m, slot: noSlot})
	return &w.candidates[len(w.candidates)-1]
}

// gather lists the candidates, the likeliest first: recent distances, those of
// the old parse and, if search is set, the finder's.
func (w *walk) gather(old match, search bool) []candidate {
	w.candidates = w.candidates[:0]
	for i, d := range w.recent[:w.repeats] {
		if d <= w.pos && w.text[w.pos] == w.text[w.pos-d] {
			if n := w.finder.measure(w.pos, d); n >= w.shortest(i) {
				c := w.add(match{d, n})
				c.slot = min(c.slot, i)
			}
		}
	}
	if old.length >= w.shortest(noSlot) {
		w.add(old).old = 1
	}
	g := &w.guide
	if at := g.at + flag(w.hint.kind != oldLiteral); w.hint.kind != unaligned && w.hint.length < 8 && at < len(g.tokens) {
		t := g.tokens[at]
		if m := w.carry(int(t.Dist), t.End()-g.old(w.pos)); m.length >= w.shortest(noSlot) && m.dist != old.dist {
			w.add(m).old = 2
		}
	}
	if search {
		w.addFound()
	}
	list := w.candidates
	for i := 1; i < len(list); i++ {
		for j := i; j > 0 && w.score(&list[j-1]) < w.score(&list[j]); j-- {
			list[j-1], list[j] = list[j], list[j-1]
		}
	}
	return list
}

// score is roughly what a candidate saves.
func (w *walk) score(c *candidate) int {
	score := 4*c.length - c.slot
	if c.slot == noSlot && w.repeats > 0 {
		score -= 3 * width(c.dist) / 4
	}
	return 2*score + flag(c.nearer > 0)
}

// searchHere sets w.here to what the finder has for the position.
func (w *walk) searchHere() {
	if w.aheadPos == w.pos {
		w.here, w.ahead = w.ahead, w.here
	} else {
		w.here = w.finder.search(w.here, w.pos)
	}
}

func (w *walk) addFound() {
	w.searchHere()
	nearer := 1
	for _, m := range w.here {
		w.add(m).nearer, nearer = nearer, m.length+1
	}
}

// gatherMore lists the finder's matches that gather did not, the longest first.
func (w *walk) gatherMore() []candidate {
	known := len(w.candidates)
	w.addFound()
	slices.Reverse(w.candidates[known:])
	return w.candidates[known:]
}

// resumes is how far a distance matches at a later position, up to 8.
func (w *walk) resumes(pos, dist int) int {
	if pos >= len(w.text) || dist > pos {
		return 0
	}
	return common(w.text[pos:min(pos+8, len(w.text))], w.text[pos-dist:])
}

// bestRepeat is the recent distance that resumes best at pos.
func (w *walk) bestRepeat(pos int) (best match) {
	for _, d := range w.recent[:w.repeats] {
		if n := w.resumes(pos, d); n > best.length {
			best = match{d, n}
		}
	}
	return best
}
