package predict

import "github.com/sheaf/sheaf/internal/format/lz"

// candidate is a match that the encoder may have taken.
type candidate struct {
	match
	slot   int // among the recent distances, or 4
	old    int // 1 if it is the old match's, 2 if the next old match's
	nearer int // the longest length that a nearer match has, plus one; 0 if the finder missed it
	score  int
}

func (k *coder) find(found []match, pos int) []match { return k.finder.search(found[:0], pos) }

// gather lists the candidates, the likeliest first.
func (k *coder) gather(old match) []candidate {
	if k.aheadPos == k.pos {
		k.here, k.ahead = k.ahead, k.here
	} else {
		k.here = k.find(k.here, k.pos)
	}
	k.aheadPos = -1
	list := k.candidates[:0]
	add := func(m match) *candidate {
		for i := range list {
			if list[i].dist == m.dist {
				return &list[i]
			}
		}
		list = append(list, candidate{match: m, slot: 4})
		return &list[len(list)-1]
	}
	text, least := k.finder.text, max(k.profile.least, 2)
	for i, d := range k.recent[:k.profile.repeats] {
		if d <= k.pos && text[k.pos] == text[k.pos-d] {
			if n := k.finder.measure(k.pos, d); n >= least || i == 0 && k.profile.least == 1 {
				c := add(match{d, n})
				c.slot = min(c.slot, i)
			}
		}
	}
	if old.length >= least {
		add(old).old = 1
	}
	if g := &k.guide; k.hint.kind != unaligned && k.hint.length < 8 {
		if at := g.at + flag(k.hint.kind != oldLiteral); at < len(g.tokens) {
			t := g.tokens[at]
			if m := g.carry(&k.finder, k.pos, int(t.Dist), t.End()-g.old(k.pos)); m.length >= least && m.dist != old.dist {
				add(m).old = 2
			}
		}
	}
	nearer := 1
	for _, m := range k.here {
		add(m).nearer, nearer = nearer, m.length+1
	}
	for i := range list {
		c := list[i]
		if c.score = 4*c.length - c.slot; c.slot == 4 && k.profile.repeats > 0 {
			c.score -= log2(c.dist) * 12 / 16
		}
		c.score = 2*c.score + flag(c.nearer > 0)
		j := i
		for ; j > 0 && list[j-1].score < c.score; j-- {
			list[j] = list[j-1]
		}
		list[j] = c
	}
	k.candidates = list
	return list
}

// resumes is how far a distance matches after skipping to pos, up to 7.
func (k *coder) resumes(pos, dist int) int {
	text := k.finder.text
	if pos >= len(text) || dist > pos {
		return 0
	}
	return common(text[pos:min(pos+8, len(text))], text[pos-dist:])
}

func clamp(v, reach int) int { return min(max(v, -reach), reach) + reach }

// choose codes a step from the candidates. If refused, it is not the old step.
func (k *coder) choose(want choice, old match, refused bool) (choice, error) {
	list, h := k.gather(old), k.hint
	var e edges
	if h.kind != unaligned {
		e = k.guide.edges(k.pos)
	}
	// state is 0 to 15: what the old parse has here and whether that can be.
	state := h.kind | flag(refused)<<2 | flag(h.kind >= oldStart && old.length >= min(h.length, k.finder.limit) || h.kind == oldLiteral && h.clean > 0)<<3
	var best candidate
	if len(list) > 0 {
		best = list[0]
	}
	// later is by how much the best match at the next byte is better.
	later, laterRepeat, laterDist := 0, 0, 0
	if len(list) > 0 {
		k.ahead, k.aheadPos = k.find(k.ahead, k.pos+1), k.pos+1
		if n := len(k.ahead); n > 0 {
			later, laterDist = k.ahead[n-1].length, log2(k.ahead[n-1].dist)
		}
		for _, d := range k.recent[:k.profile.repeats] {
			laterRepeat = max(laterRepeat, k.resumes(k.pos+1, d))
		}
	}
	rep0 := k.resumes(k.pos+1, k.recent[0]) * flag(k.profile.repeats > 0)
	gain := clamp(later-best.length, 4)
	text := k.finder.text
	prev := 0
	if k.pos > 0 {
		prev = int(text[k.pos-1])
	}
	if !(refused && h.kind == oldLiteral) && k.decide(askLiteral, state|min(best.length, 3)<<4, want.length == 0,
		min(best.length, 7)|log2(best.dist-1)<<3|best.slot<<8|flag(later > best.length)<<11|k.steps&3<<12,
		gain|scale(best.length)<<4|clamp(laterDist-log2(best.dist), 6)/2<<8|flag(best.slot < 4)<<11|flag(k.steps&3 == 0)<<12,
		state|e.at(1)<<4|e.at(best.length)<<6|min(best.length, 4)<<8|int(k.agreed&7)<<11|best.old<<14,
		clamp(laterRepeat-best.length, 3)|rep0<<3|min(best.length, 5)<<7|best.slot<<10|k.cut<<13|k.steps&3<<14,
		int(text[k.pos])|min(best.length, 4)<<8|flag(best.slot < 4)<<11|prev>>5<<12|flag(k.steps&3 == 0)<<15,
		k.steps&0xfff|min(best.length, 4)<<12|flag(best.slot < 4)<<15|k.pos&3*flag(k.profile.family == lz.XZ)<<16) {
		return choice{}, nil
	}
	got, found := choice{}, false
	for i, c := range list {
		var next candidate
		if i+1 < len(list) {
			next = list[i+1]
		}
		rank, last := min(i, 3), flag(next.length == 0)
		after := k.resumes(k.pos+c.length+1, c.dist)
		nextAfter := 0
		if last == 0 {
			nextAfter = k.resumes(k.pos+next.length+1, next.dist)
		}
		fits := clamp(c.length-h.length, 1) * flag(h.kind >= oldStart)
		kind := c.slot | flag(c.nearer > 0)<<3
		if found = k.decide(askCandidate, rank|last<<2|c.old<<3|flag(c.slot < 4)<<5, c.dist == want.dist && c.length >= min(want.length, k.finder.limit),
			kind|rank<<4|scale(c.length)<<6|last<<10|k.steps&3<<11|k.cut<<13,
			state|c.old<<4|fits<<6|e.at(c.length)<<8|last<<10|next.old<<11|flag(c.nearer > 0)<<13|flag(old.length > 0)<<14|min(rank, 1)<<15,
			clamp(c.length-next.length, 4)|clamp(log2(c.dist)-log2(next.dist), 8)<<4|flag(c.slot < 4)<<9|flag(next.slot < 4)<<10|last<<11|min(rank, 1)<<12,
			after|min(nextAfter, 3)<<4|kind<<6|next.slot<<10|last<<13|clamp(c.length-next.length, 1)<<14,
			log2(c.dist)|scale(c.length)<<5|kind<<9|last<<13,
			c.dist*flag(c.dist < 256)|k.steps&15<<8|c.slot<<12|min(c.length, 3)<<15); found {
			got.dist = c.dist
			got.length = k.codeLength(c, want.length, state, e)
			break
		}
	}
	if !found {
		var err error
		if got, err = k.codeStranger(want, best.length); err != nil {
			return got, err
		}
	}
	if got.length <= 0 || got.length > min(len(text)-k.pos, lz.MaxLen) {
		return got, lz.Invalid("impossible match at byte %d", k.pos)
	}
	if slot := k.slot(got.dist); k.profile.alts && k.decide(askAlt, slot, want.alt != 0,
		slot|k.steps&3<<3, slot|k.steps&63<<3, slot|scale(got.length)<<3|k.steps&3<<7, slot|state<<3, slot|flag(got.length == k.profile.most)<<3, slot|k.cut<<3|log2(got.dist)<<4) {
		got.alt = k.c.Tree(k.alt[k.profile.family][:], want.alt)
	}
	return got, nil
}

// codeLength codes how much of a candidate was taken.
func (k *coder) codeLength(c candidate, want, state int, e edges) int {
	text, h := k.finder.text, k.hint
	full := func() int {
		if c.length < longest {
			return c.length
		}
		return common(text[k.pos:min(k.pos+k.profile.most, len(text))], text[k.pos-c.dist:])
	}
	least := max(k.profile.least, 2-flag(c.slot == 0))
	if c.length <= least {
		return c.length
	}
	// back is how far before the end the best match after this one could start.
	end, back, nextLen, repeatBack, repeatLen := k.pos+c.length, 0, 0, 0, 0
	reach := func(dist int) int {
		n := 0
		for n < min(c.length, 32, end-dist) && text[end-n-1] == text[end-n-1-dist] {
			n++
		}
		return n
	}
	if end < len(text) && 0 == 0 && k.profile.repeats > 0 {
		k.ahead, k.aheadPos = k.find(k.ahead, end), end
		if n := len(k.ahead); n > 0 {
			back, nextLen = reach(k.ahead[n-1].dist), k.ahead[n-1].length
		}
		for _, d := range k.recent[:k.profile.repeats] {
			if n := k.resumes(end, d); n > repeatLen {
				repeatLen, repeatBack = n, reach(d)
			}
		}
	}
	after := k.resumes(end+1, c.dist)
	fits := clamp(c.length-h.length, 1) * flag(h.kind >= oldStart)
	if k.decide(askFull, state|flag(c.slot < 4)<<4|flag(back > 0)<<5, !k.c.Decoding() && want == full(),
		state|c.old<<4|fits<<6|e.at(c.length)<<8|e.at(c.length-1)<<10|int(k.agreed&3)<<12,
		scale(c.length)|c.slot<<4|min(c.length-c.nearer, 4)&7<<7|min(after, 3)<<10,
		scale(back)|scale(nextLen)<<4|flag(c.slot < 4)<<8|min(after, 2)<<9,
		scale(repeatBack)|repeatLen<<4|clamp(nextLen-repeatLen, 2)<<8|min(after, 2)<<11,
		c.length|flag(c.slot < 4)<<9|min(back, 3)<<10|k.steps&3<<12,
		int(text[end-1])|int(text[min(end, len(text)-1)])<<8|flag(c.slot < 4)<<16) {
		return full()
	}
	if c.length == longest {
		return int(k.c.Number(&k.lengths[0], uint64(want)) & lz.MaxLen)
	}
	for n := c.length - 1; n > least; n-- {
		cut := c.length - n
		isOld := flag(h.kind >= oldStart && n == h.length)
		oldBelow := flag(h.kind >= oldStart && n > h.length)
		if k.decide(askLength, min(cut, 3)|isOld<<2|e.at(n)<<3, want == n,
			state|c.old<<4|isOld<<6|oldBelow<<7|e.at(n)<<8|e.at(n-1)<<10|min(cut, 3)<<12,
			scale(cut)|scale(n)<<4|flag(c.slot < 4)<<8|clamp(n-c.nearer, 1)<<9,
			clamp(cut-back, 2)|min(cut, 4)<<3|scale(nextLen)<<6|flag(c.slot < 4)<<10,
			clamp(cut-repeatBack, 2)|min(repeatLen, 4)<<3|min(cut, 4)<<6|clamp(cut-back, 1)<<9,
			n|flag(c.slot < 4)<<9|clamp(cut-back, 1)<<10|min(cut, 2)<<12,
			int(text[k.pos+n])|int(text[k.pos+n-1])<<8|min(cut, 2)<<16) {
			return n
		}
	}
	return least
}
