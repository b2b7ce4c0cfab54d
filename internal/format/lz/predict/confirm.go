package predict

import (
	"math/bits"

	"github.com/sheaf/sheaf/internal/format/rangecode"
)

// confirm codes whether the step is same, the one that the old parse has here.
// Where that is nearly certain it uses a single probability, which is much
// quicker than mixing six.
func (w *walk) confirm(same choice, old match, bit bool) bool {
	detail := min(w.hint.length, 3)
	if same.length > 0 {
		detail = flag(old.length > same.length) | flag(w.slot(same.dist) != noSlot)<<1
	}
	clean := min(width(max(w.hint.clean-same.length+1, 0)), 7)
	p := &w.model.quick[flag(w.streak > 256)][detail][min(width(same.length), 7)][clean][width(w.run())]
	switch {
	case p.P() >= rangecode.One-w.doubt:
		bit = w.c.Code(p.P(), bit)
	case same.length == 0:
		bit = w.confirmLiteral(bit)
	default:
		bit = w.confirmMatch(same, old, bit)
	}
	p.Update(bit)
	w.streak = (w.streak + 1) * flag(bit)
	return bit
}

// rival gives the longest match at a recent distance other than dist, and its slot.
func (w *walk) rival(dist int) (length, slot int) {
	for i, d := range w.recent[:w.repeats] {
		if d != dist && d <= w.pos && w.text[w.pos] == w.text[w.pos-d] {
			if n := w.finder.measure(w.pos, d); n > length {
				length, slot = n, i
			}
		}
	}
	return length, slot
}

func (w *walk) confirmLiteral(bit bool) bool {
	h, run := w.hint, width(w.run())
	rival, slot := w.rival(0)
	return w.decide(askSameLiteral, run, bit,
		uint64(w.agreed&0xfff),
		of3(scale(h.clean), run, min(h.length, 4)),
		of4(scale(rival), slot, w.steps&15, min(h.length, 3)),
		of3(int(w.text[w.pos]), min(rival, 3), slot),
		of3(bits.OnesCount32(w.agreed), min(h.clean, 3), min(rival, 3)),
		of3(w.steps&0xff, min(h.length, 7), min(rival, 2)))
}

func (w *walk) confirmMatch(same choice, old match, bit bool) bool {
	g, run, slot := &w.guide, width(w.run()), w.slot(same.dist)
	// What the match was in the old stream: a repeat, cut short, and followed by what.
	t, was, wasRepeat, next := g.tokens[g.at], g.span.Old.Plain, 0, 0
	for i := min(g.at, w.repeats); i > 0; i-- {
		if g.tokens[g.at-i].Dist == t.Dist {
			wasRepeat = i
		}
	}
	wasCut := flag(t.End() < len(was) && was[t.End()] == was[t.End()-int(t.Dist)])
	if g.at+1 < len(g.tokens) {
		n := g.tokens[g.at+1]
		next = min(int(n.Pos)-t.End(), 2) | min(n.Len(), 3)<<2 | flag(n.Dist == t.Dist)<<4
	}
	rival, _ := w.rival(same.dist)
	spare, gap, repeat := min(max(old.length-same.length, 0), 3), clamp(rival-same.length, 3), flag(slot != noSlot)
	return w.decide(askSameMatch, min(spare, 1)|wasCut<<1|repeat<<2|run<<3, bit,
		of4(int(w.agreed&0xff), spare, wasCut, min(same.length, 3)),
		of4(scale(max(w.hint.clean-same.length, 0)), run, spare, wasCut),
		of5(slot, wasRepeat, scale(same.length), gap, same.alt),
		of5(width(same.dist), scale(same.length), repeat, flag(same.dist == int(t.Dist)), min(spare, 1)),
		of4(bits.OnesCount32(w.agreed)/2, next, spare, gap),
		of4(int(w.text[w.pos]), min(same.length, 8), slot, w.steps&3))
}
