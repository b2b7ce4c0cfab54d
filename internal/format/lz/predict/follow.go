package predict

import (
	"context"

	"github.com/sheaf/sheaf/internal/format/lz"
	"github.com/sheaf/sheaf/internal/format/rangecode"
)

// followModel is what version 2 learns about a family.
type followModel struct {
	scales [topicCount]scales
	rounds int
	// sequences holds the chance that an old sequence is taken again, by the
	// streak, its outcomes, its literals, its length, and whether its bytes are
	// unchanged, it could be longer, its distance is new, and its slot has changed.
	sequences [8][4][4][4][2][2][2][2]rangecode.Prob
	// outcomes says, by the hash of an old match, whether it was taken the last two times.
	outcomes [1 << 12]uint8
}

// A follower codes the tokens of an xz or zstd stream in version 2. It works in
// three tiers, each slower and rarer than the one before:
//
//   - follow takes whole sequences of the old parse, each for one cheap bit;
//   - confirmLiterals and confirmMatch weigh the old steps that are in doubt;
//   - choose lists what else the compressor may have done, and elects one.
type follower struct {
	walk
	learnt *followModel
	rate   learningRate
	stream *lz.Stream
	given  []lz.Token // those that an encoder has still to code

	// past has 16 bits for each match, the latest lowest.
	past uint32
	// oldRecent are the old parse's recent distances before its token oldAt.
	oldRecent distances
	oldAt     int
	// doubted is a sequence that follow has left to the slower tiers.
	doubted sequence

	near    comparison
	options [maxOptions]option
	ballot  ballot
}

// A sequence is an old match and the literals before it, carried over to the new stream.
type sequence struct {
	token   lz.Token
	chance  *rangecode.Prob
	outcome *uint8
	refused bool
}

func (s *sequence) learn(taken bool) {
	s.chance.Update(taken)
	*s.outcome = *s.outcome&1<<1 | uint8(flag(!taken))
}

// distances are the last four, the latest first.
type distances [4]int

// slot is the place of d, or noSlot.
func (r *distances) slot(d int) int {
	slot := noSlot
	if d == r[3] {
		slot = 3
	}
	if d == r[2] {
		slot = 2
	}
	if d == r[1] {
		slot = 1
	}
	if d == r[0] {
		slot = 0
	}
	return slot
}

// use moves d to the front from its slot. It is written to compile without branches.
func (r *distances) use(d, slot int) {
	a, b, c, e := r[0], r[1], r[2], r[3]
	if slot > 2 {
		e = c
	}
	if slot > 1 {
		c = b
	}
	if slot > 0 {
		b = a
	}
	r[0], r[1], r[2], r[3] = d, b, c, e
}

func (w *follower) codeTokens(ctx context.Context, s *lz.Stream) error {
	w.stream, w.given = s, s.Tokens
	for steps := 0; w.pos < len(w.text); steps++ {
		if steps%256 == 0 {
			if err := ctx.Err(); err != nil {
				return err
			}
			w.learnt.rounds++
			w.rate = rateAfter(w.learnt.rounds)
		}
		if err := w.codeSome(); err != nil {
			return err
		}
	}
	return nil
}

// literalsAhead is the number of literals that an encoder has before its next match.
func (w *follower) literalsAhead() int {
	if len(w.given) == 0 {
		return len(w.text) - w.pos
	}
	return int(w.given[0].Pos) - w.pos
}

// codeSome codes at least one step.
func (w *follower) codeSome() error {
	if d := &w.doubted; d.chance != nil && w.pos > int(d.token.Pos) {
		d.learn(false)
		*d = sequence{}
	}
	g := &w.guide
	if w.doubted.chance == nil && (w.pos < g.span.New+g.span.Len || g.enter(w.pos)) && g.kin {
		if err := w.follow(); err != nil || w.pos == len(w.text) {
			return err
		}
	}
	w.hint = g.seek(w.pos)
	if w.literals == maxLiterals {
		return w.codeRun(w.literalsAhead())
	}
	literalRefused := false
	if w.hint.kind == oldLiteral && g.kin && w.literals < maxLiterals {
		n := min(w.hint.length, g.span.New+g.span.Len-w.pos, maxLiterals-w.literals, mostConfirmed)
		taken := w.confirmLiterals(n)
		if w.passLiterals(taken); taken == n {
			return nil
		}
		w.hint, literalRefused = g.seek(w.pos), true
	}
	var want choice
	if w.literalsAhead() == 0 {
		want = choice{int(w.given[0].Dist), w.given[0].Len(), w.given[0].Alt()}
	}
	got, ok := w.step(want, literalRefused)
	switch {
	case !ok || got != want && !w.c.Decoding():
		return impossible(w.pos)
	case got.length == 0:
		w.passLiterals(1)
		return nil
	}
	t := lz.NewToken(w.pos, got.length, got.dist, got.alt)
	if d := &w.doubted; d.chance != nil {
		d.learn(t == d.token)
		*d = sequence{}
	}
	return w.take(t, (*distances)(&w.recent).slot(got.dist))
}

func (w *follower) passLiterals(n int) {
	w.pos, w.literals, w.steps = w.pos+n, w.literals+n, w.steps<<(2*uint(n))
}

// take passes a match, and the literals before it. Its distance is in the given slot.
func (w *follower) take(t lz.Token, slot int) error {
	switch s := w.stream; {
	case !w.c.Decoding():
		w.given = w.given[1:]
	case len(s.Tokens) == cap(s.Tokens):
		return lz.ErrLimit
	default:
		s.Tokens = append(s.Tokens, t)
	}
	n := t.Len()
	if n > w.skipAbove {
		w.finder.skip(int(t.Pos), n)
	}
	w.past = w.past<<16 | uint32(min(n, 255)<<8|slot<<4|min(w.literals+int(t.Pos)-w.pos, 7))
	w.pos, w.literals, w.steps = t.End(), 0, stepMatch+flag(slot != noSlot)+flag(n == 1)
	(*distances)(&w.recent).use(int(t.Dist), slot)
	return nil
}

// follow codes old sequences for as long as they are likely and are taken again.
// It searches for nothing and weighs nothing.
func (w *follower) follow() error {
	g, text, m := &w.guide, w.text, w.learnt
	shift, spanEnd := g.span.New-g.span.OldPos, g.span.New+g.span.Len
	for g.at < len(g.tokens) && g.tokens[g.at].End()+shift <= w.pos {
		g.at++
	}
	w.catchUp()
	for ; g.at < len(g.tokens); g.at++ {
		old := g.tokens[g.at]
		start, n, dist := int(old.Pos)+shift, old.Len(), w.carried(old)
		literals := start - w.pos
		if literals < 0 || literals+w.literals >= maxLiterals || start+n > spanEnd {
			return nil
		}
		if dist <= 0 || dist > start {
			return nil
		}
		have := matchLength(text, start, dist, n+1)
		if have < n {
			return nil
		}
		if g.changed < w.pos {
			g.findChange(w.pos)
		}
		was, slot := w.oldRecent.slot(int(old.Dist)), (*distances)(&w.recent).slot(dist)
		outcome := &m.outcomes[identity(old)>>20]
		s := sequence{token: lz.NewToken(start, n, dist, old.Alt()), outcome: outcome}
		s.chance = &m.sequences[min(width(w.streak), 7)][*outcome&3][min(literals, 3)][flag(n > 2)+flag(n > 6)+flag(n > 24)][flag(g.changed > start+n)][flag(have > n)][flag(slot == noSlot)][flag(slot != was)]
		p := s.chance.P()
		if p < rangecode.One-w.doubt {
			w.doubted = s
			return nil
		}
		if !w.c.Code(p, len(w.given) > 0 && w.given[0] == s.token) {
			s.refused = true
			w.doubted = s
			return nil
		}
		s.learn(true)
		w.streak++
		w.agreed = w.agreed<<1 | 1
		w.oldRecent.use(int(old.Dist), was)
		w.oldAt++
		if err := w.take(s.token, slot); err != nil {
			return err
		}
	}
	return nil
}

// identity is a hash of a match's length and distance. Its high bits are the good ones.
func identity(t lz.Token) uint32 { return (t.Dist<<8 + uint32(t.Len())) * 0x9e3779b1 }

// catchUp brings oldRecent to the guide's token. After a jump, a few tokens have to do.
func (w *follower) catchUp() {
	g := &w.guide
	if uint(g.at-w.oldAt) > 8 {
		w.oldAt = max(g.at-8, 0)
	}
	for ; w.oldAt < g.at; w.oldAt++ {
		d := int(g.tokens[w.oldAt].Dist)
		w.oldRecent.use(d, w.oldRecent.slot(d))
	}
}

// history returns the facts about the steps so far, with a pattern of that many matches.
func (w *follower) history(matches int) facts {
	past := w.past << (32 - 16*matches)
	return lastStep.of(w.steps&3) | pattern.of(int((uint64(past)<<3+uint64(min(w.literals, 7)))*golden>>54))
}
