package predict

import (
	"context"
	"math/bits"

	"github.com/sheaf/sheaf/internal/format/lz"
	"github.com/sheaf/sheaf/internal/format/rangecode"
)

// question names a kind of binary decision.
type question int

const (
	askFraming question = iota
	askSameLiteral
	askSameMatch
	askLiteral
	askCandidate
	askFull
	askLength
	askAlt
	questions
)

const (
	probBits  = 19
	mixerSets = 64
)

// coder is the learnt state, and the walk over the current stream.
type coder struct {
	probs           [1 << probBits]rangecode.Prob
	mixers          [lz.LZ4 + 1][questions][mixerSets]rangecode.Mixer
	profiles        profileModel
	sameFramingSize [2]rangecode.Prob
	framingSize     rangecode.Number
	strangers       [lz.LZ4 + 1]strangerModel
	lengths         [2]rangecode.Number
	alt             [lz.LZ4 + 1][lz.MaxAlt + 1]rangecode.Prob

	finder finder
	walk
}

// walk is the state of one stream.
type walk struct {
	c       *rangecode.Coder
	profile profile
	guide   guide

	pos    int
	hint   hint
	recent [4]int
	// agreed has a bit for each step, the latest lowest: whether it was the old one.
	agreed uint32
	// steps has two bits for each step: a literal, a match, a repeat or a short repeat.
	steps int
	cut   int // whether the last match could have been longer

	here, ahead []match // what the finder has for pos and for aheadPos
	aheadPos    int
	candidates  []candidate
}

// decide codes a bit in six contexts, with the given set of weights.
func (k *coder) decide(q question, set int, bit bool, a, b, c, d, e, f int) bool {
	salt := uint64(int(q)<<3|int(k.profile.family)) << 3
	slot := func(i uint64, context int) *rangecode.Prob {
		return &k.probs[(uint64(context)<<10+salt+i)*golden>>(64-probBits)]
	}
	probs := [rangecode.Inputs]*rangecode.Prob{slot(0, a), slot(1, b), slot(2, c), slot(3, d), slot(4, e), slot(5, f)}
	bit = k.c.Mix(&k.mixers[k.profile.family][q][set%mixerSets], &probs, bit)
	return bit
}

// choice is one step of a parse. A literal has length 0.
type choice struct{ dist, length, alt int }

func (k *coder) codeTokens(ctx context.Context, s *lz.Stream, maxTokens int) error {
	given := s.Tokens
	for steps := 0; k.pos < len(s.Plain); steps++ {
		if steps%4096 == 0 && ctx.Err() != nil {
			return ctx.Err()
		}
		var want choice
		if len(given) > 0 && int(given[0].Pos) == k.pos {
			want, given = choice{int(given[0].Dist), given[0].Len(), given[0].Alt()}, given[1:]
		}
		got, err := k.step(want)
		if err != nil {
			return err
		}
		if got.length > 0 && k.c.Decoding() {
			if len(s.Tokens) == maxTokens {
				return lz.ErrLimit
			}
			s.Tokens = append(s.Tokens, lz.NewToken(k.pos, got.length, got.dist, got.alt))
		}
		k.advance(got)
	}
	return nil
}

// slot is the place of dist among the recent distances, or 4.
func (k *coder) slot(dist int) int {
	for i, d := range k.recent[:k.profile.repeats] {
		if d == dist {
			return i
		}
	}
	return 4
}

func (k *coder) advance(got choice) {
	k.pos += max(got.length, 1)
	k.steps <<= 2
	if got.length == 0 {
		k.cut = 0
		return
	}
	text := k.finder.text
	k.cut = flag(k.pos < len(text) && text[k.pos] == text[k.pos-got.dist])
	slot := k.slot(got.dist)
	if slot == 4 || got.alt == 1 {
		slot = 3
		k.steps++
	} else {
		k.steps += 2 + flag(got.length == 1)
	}
	for ; slot > 0; slot-- {
		k.recent[slot] = k.recent[slot-1]
	}
	k.recent[0] = got.dist
}

func flag(b bool) int { return rangecode.Int(b) }

// scale is 0 to 15: exact up to 7, then two steps to a power of two.
func scale(n int) int {
	if n < 8 {
		return n
	}
	log := bits.Len(uint(n))
	return min(2*log+n>>(log-2)&1, 15)
}

func log2(n int) int { return bits.Len(uint(n)) }

// step codes the next literal or match. Where the old parse has been right and
// the bytes are unchanged it first asks, with no search, whether it is again.
func (k *coder) step(want choice) (choice, error) {
	k.hint = k.guide.seek(k.pos)
	h := k.hint
	var old match
	same := choice{length: -1}
	switch h.kind {
	case oldLiteral:
		same = choice{}
	case oldStart, oldInside:
		t := k.guide.tokens[k.guide.at]
		need := min(h.length, k.finder.limit)
		old = k.guide.carry(&k.finder, k.pos, int(t.Dist), need)
		if h.kind == oldStart && old.length >= need && h.length <= len(k.finder.text)-k.pos {
			same = choice{old.dist, h.length, t.Alt()}
		}
	}
	asked := same.length >= 0 && bits.TrailingZeros32(^k.agreed) >= 2 && h.clean >= same.length+0
	if asked && k.askSame(same, old, want == same) {
		k.agreed = k.agreed<<1 | 1
		return same, nil
	}
	got, err := k.choose(want, old, asked)
	k.agreed = k.agreed<<1 | uint32(flag(got == same))
	return got, err
}

func (k *coder) askSame(same choice, old match, bit bool) bool {
	h, text, pos := k.hint, k.finder.text, k.pos
	run := log2(bits.TrailingZeros32(^k.agreed))
	misses := bits.OnesCount32(^k.agreed)
	// rival is the longest match with another recent distance.
	rival, rivalSlot := 0, 0
	for i, d := range k.recent[:k.profile.repeats] {
		if d != same.dist && d <= pos && text[pos] == text[pos-d] {
			if n := k.finder.measure(pos, d); n > rival {
				rival, rivalSlot = n, i
			}
		}
	}
	clean := scale(max(h.clean-same.length, 0))
	if same.length == 0 {
		return k.decide(askSameLiteral, run, bit,
			int(k.agreed&0xfff),
			clean|run<<4|min(h.length, 4)<<8,
			scale(rival)|rivalSlot<<4|k.steps&15<<6|min(h.length, 3)<<10,
			int(text[pos])|min(rival, 3)<<8|rivalSlot<<10,
			misses|min(clean, 3)<<8|min(rival, 3)<<10,
			k.steps&0xff|min(h.length, 7)<<8|min(rival, 2)<<12)
	}
	slot, t := k.slot(same.dist), k.guide.tokens[k.guide.at]
	// What the match was in the old stream: a repeat, and as long as it could be.
	wasRepeat := 0
	for i := 1; i <= min(k.guide.at, k.profile.repeats); i++ {
		if k.guide.tokens[k.guide.at-i].Dist == t.Dist {
			wasRepeat = i
			break
		}
	}
	was := k.guide.span.Old.Plain
	wasCut := flag(t.End() < len(was) && was[t.End()] == was[t.End()-int(t.Dist)])
	spare := min(max(old.length-same.length, 0), 3)
	gap := min(max(rival-same.length+3, 0), 6)
	next := 0
	if k.guide.at+1 < len(k.guide.tokens) {
		n := k.guide.tokens[k.guide.at+1]
		next = min(int(n.Pos)-t.End(), 2) | min(n.Len(), 3)<<2 | flag(n.Dist == t.Dist)<<4
	}
	return k.decide(askSameMatch, min(spare, 1)|wasCut<<1|flag(slot < 4)<<2|run<<3, bit,
		int(k.agreed&0xff)|spare<<8|wasCut<<10|min(same.length, 3)<<11,
		clean|run<<4|spare<<8|wasCut<<10,
		slot|wasRepeat<<3|scale(same.length)<<6|gap<<10|same.alt<<13,
		log2(same.dist)|scale(same.length)<<5|flag(slot < 4)<<9|flag(same.dist == int(t.Dist))<<10|flag(spare > 0)<<11,
		misses/2|next<<5|spare<<10|gap<<12,
		int(text[pos])|min(same.length, 8)<<8|slot<<12|k.steps&3<<15)
}
