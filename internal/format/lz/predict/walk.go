package predict

import (
	"context"
	"math/bits"

	"github.com/sheaf/sheaf/internal/format/lz"
	"github.com/sheaf/sheaf/internal/format/rangecode"
)

// choice is one step of a parse. A literal has length 0.
type choice struct{ dist, length, alt int }

// The kinds of step.
const (
	stepLiteral = iota
	stepMatch
	stepRepeat
	stepShortRepeat
)

const (
	// noSlot is the slot of a distance that is not a recent one.
	noSlot = 4
	// After so many literals in a row, the number still to come is sent, so
	// that stored blocks cost no time.
	maxLiterals = 64
)

// walk codes one stream from start to end. Each of its methods serves both
// directions: it takes what an encoder wants coded and returns what was coded.
type walk struct {
	profile
	c      *rangecode.Coder
	probs  *[1 << probBits]rangecode.Prob
	model  *familyModel
	finder *finder
	moves  *moves
	guide  guide
	text   []byte

	pos    int
	hint   hint
	recent [4]int
	// agreed has a bit for each step, the latest lowest: whether it was the old one.
	agreed uint32
	// streak counts the times in a row that confirm said yes.
	streak int
	// steps has the kind of each step in two bits, the latest lowest.
	steps int
	// literals counts those since the last match. Past maxLiterals, a match must follow.
	literals int
	// cut is 1 if the last step was a match that could have been longer.
	cut int

	here, ahead []match // what the finder has for pos and for aheadPos
	aheadPos    int
	candidates  []candidate
	frequency   *[256]uint16 // of the bytes of the text, once a stranger needs it
}

func impossible(pos int) error { return lz.Invalid("impossible match at byte %d", pos) }

// codeTokens codes the tokens of s. A decoder appends up to the capacity of s.Tokens.
func (w *walk) codeTokens(ctx context.Context, s *lz.Stream) error {
	given := s.Tokens
	for steps := 0; w.pos < len(w.text); steps++ {
		if steps%4096 == 0 && ctx.Err() != nil {
			return ctx.Err()
		}
		next := len(w.text)
		if len(given) > 0 {
			next = int(given[0].Pos)
		}
		if w.hint = w.guide.seek(w.pos); w.literals == maxLiterals {
			if err := w.codeRun(next - w.pos); err != nil {
				return err
			}
			continue
		}
		var want choice
		if next == w.pos {
			want, given = choice{int(given[0].Dist), given[0].Len(), given[0].Alt()}, given[1:]
		}
		got, ok := w.step(want)
		if !ok || got != want && !w.c.Decoding() {
			return impossible(w.pos)
		}
		if got.length > 0 && w.c.Decoding() {
			if len(s.Tokens) == cap(s.Tokens) {
				return lz.ErrLimit
			}
			s.Tokens = append(s.Tokens, lz.NewToken(w.pos, got.length, got.dist, got.alt))
		}
		w.advance(got)
	}
	return nil
}

// codeRun codes how many more literals a long run has.
func (w *walk) codeRun(n int) error {
	left := len(w.text) - w.pos
	guess := left
	if w.hint.kind != unaligned {
		guess = w.hint.length * flag(w.hint.kind == oldLiteral)
	}
	got := uint64(guess)
	if !w.c.Bit(&w.model.sameRun[flag(guess == left)], n == guess) {
		got = w.c.Number(&w.model.run, uint64(n))
	}
	if got > uint64(left) {
		return lz.Invalid("literals past the end")
	}
	if got > 4096 {
		w.finder.skip(w.pos, int(got))
	}
	w.pos += int(got)
	w.literals++
	return nil
}

// step codes the next literal or match. Where the old step is possible it
// first asks, with no search, whether it was taken again.
func (w *walk) step(want choice) (choice, bool) {
	h := w.hint
	var old match
	same := choice{length: -1}
	switch {
	case h.kind == oldLiteral && w.literals < maxLiterals:
		same = choice{}
	case h.kind >= oldStart:
		t, need := w.guide.tokens[w.guide.at], min(h.length, w.finder.limit)
		old = w.carry(int(t.Dist), need)
		if h.kind == oldStart && old.length >= need && h.length <= len(w.text)-w.pos {
			same = choice{old.dist, h.length, t.Alt()}
		}
	}
	// Without repeats, a search foretells nearly everything, and the old step
	// only saves time where it is safe.
	asked := same.length >= 0 && w.guide.kin && (w.repeats > 0 || h.clean > same.length && w.run() >= 8)
	if asked && w.confirm(same, old, want == same) {
		w.agreed = w.agreed<<1 | 1
		return same, true
	}
	got, ok := w.choose(want, old, asked)
	w.agreed = w.agreed<<1 | uint32(flag(got == same))
	return got, ok
}

// run counts the latest steps that were the old ones, up to 32.
func (w *walk) run() int { return bits.TrailingZeros32(^w.agreed) }

// slot is the place of dist among the recent distances.
func (w *walk) slot(dist int) int {
	for i, d := range w.recent[:w.repeats] {
		if d == dist {
			return i
		}
	}
	return noSlot
}

func (w *walk) advance(got choice) {
	w.steps <<= 2
	if got.length == 0 {
		w.pos, w.literals, w.cut = w.pos+1, w.literals+1, 0
		return
	}
	if got.length > w.skipAbove {
		w.finder.skip(w.pos, got.length)
	}
	w.pos, w.literals = w.pos+got.length, 0
	w.cut = flag(w.pos < len(w.text) && w.text[w.pos] == w.text[w.pos-got.dist])
	slot, kind := w.slot(got.dist), stepRepeat
	if slot == noSlot || got.alt == 1 {
		slot, kind = len(w.recent)-1, stepMatch
	} else if got.length == 1 {
		kind = stepShortRepeat
	}
	for w.steps |= kind; slot > 0; slot-- {
		w.recent[slot] = w.recent[slot-1]
	}
	w.recent[0] = got.dist
}
