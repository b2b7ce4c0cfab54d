package predict

import "github.com/sheaf/sheaf/internal/format/lz"

// codeLength codes how much of a candidate was taken: all, or else each shorter
// length in turn.
func (w *walk) codeLength(s *scene, c *candidate, want int) int {
	least := w.shortest(c.slot)
	if c.length <= least {
		return c.length
	}
	// Measuring past longest waits until it is known to be paid for by progress.
	whole := func() int {
		if c.length < longest {
			return c.length
		}
		return common(w.text[w.pos:min(w.pos+w.most, len(w.text))], w.text[w.pos-c.dist:])
	}
	// A match is cut short when the repeat after it could start earlier, by up to back.
	end, back := w.pos+c.length, 0
	next := w.bestRepeat(end)
	for next.length > 0 && back < min(c.length, 32, end-next.dist) && w.text[end-back-1] == w.text[end-back-1-next.dist] {
		back++
	}
	after := min(w.resumes(end+1, c.dist), 3)
	if w.decide(askFull, s.state|c.repeat()<<4|min(back, 1)<<5, !w.c.Decoding() && want == whole(),
		of6(s.state, c.old, w.fit(c), s.edges.at(c.length), s.edges.at(c.length-1), int(w.agreed&3)),
		of4(scale(c.length), c.slot, min(c.length-c.nearer, 4), after),
		of3(w.steps&0xff, c.slot, after),
		of3(scale(back), next.length, after),
		of4(c.length, c.repeat(), min(back, 3), w.steps&3),
		of3(int(w.text[end-1]), int(w.text[min(end, len(w.text)-1)]), c.repeat())) {
		return whole()
	}
	if c.length == longest {
		return int(min(w.c.Number(&w.model.long, uint64(want)), lz.MaxLen+1))
	}
	for n := c.length - 1; n > least; n-- {
		cut, old := c.length-n, 0
		if w.hint.kind >= oldStart {
			old = clamp(n-w.hint.length, 1)
		}
		if w.decide(askLength, min(cut, 3)|old<<2|s.edges.at(n)<<4, want == n,
			of6(s.state, c.old, old, s.edges.at(n), s.edges.at(n-1), min(cut, 3)),
			of4(scale(cut), scale(n), c.repeat(), clamp(n-c.nearer, 1)),
			of3(c.length, cut, c.slot),
			of3(clamp(cut-back, 2), min(next.length, 4), min(cut, 4)),
			of4(n, c.repeat(), clamp(cut-back, 1), min(cut, 2)),
			of3(int(w.text[w.pos+n-1]), int(w.text[w.pos+n]), min(cut, 2))) {
			return n
		}
	}
	return least
}
