package patch

import (
	"math/bits"

	"github.com/sheaf/sheaf/internal/delta/dense/cm"
	"github.com/sheaf/sheaf/internal/delta/dense/refs"
	"github.com/sheaf/sheaf/internal/format/rangecode"
)

// The candidates for a reference's new word, in the order in which they are tried.
const (
	byBelow    = iota // the shift of the same target, or else of the nearest below
	byRuns            // where the runs put the target
	byPrevious        // the shift of the last reference of this kind
	byAbove           // the shift of the nearest target above
	unchanged
	candidates
)

type refModel struct {
	c     *rangecode.Coder
	hit   *cm.Flags
	kinds [refs.Kinds]kindState
	// These hold for all modules of a kernel, so they outlast a patch.
	baseNames, baseTypes, checksums *shifts
	// missed has a bit for each of the last references, of any kind, that the
	// first candidate did not predict.
	missed uint32
	sure   [refs.Kinds][2][2]rangecode.Prob
}

type kindState struct {
	shift    int32
	word     uint32
	outcomes uint32 // which candidates were right, for the last few references
	calm     uint32 // references in a row for which the first was
	from     [2][4]rangecode.Prob
	miss     [4]cm.Signed
}

func (m *refModel) init(c *rangecode.Coder, scale int) {
	m.c = c
	m.hit = cm.NewFlags(min(scale, 18), candidates, int(refs.Kinds)<<(candidates+3))
	m.baseNames = newShifts(nil, 1<<22, min(scale-5, 18))
	m.baseTypes = newShifts(nil, 1<<18, min(scale-5, 18))
	m.checksums = newShifts(nil, 1<<32-1, min(scale-5, 18))
}

func (m *refModel) table(kind refs.Kind, mv *moves) *shifts {
	switch kind {
	case refs.BaseName:
		return m.baseNames
	case refs.BaseType:
		return m.baseTypes
	case refs.Checksum:
		return m.checksums
	case refs.Type:
		return mv.types
	case refs.Rank:
		return mv.ranks
	case refs.Step, refs.Offset:
		return nil
	default:
		return mv.seen
	}
}

// code codes now, the new word of the reference r, whose old word was old. It
// guesses in several ways how far the target moved, works out the word for each
// guess, and codes which is right. own is how far the reference itself moved, and
// changes has a bit for each of the bytes before it that differed.
func (m *refModel) code(r refs.Ref, mv *moves, old, now uint32, own int32, changes uint32) uint32 {
	k := &m.kinds[r.Kind]
	var shift [unchanged]int32
	shift[byPrevious], shift[byRuns] = k.shift, k.shift
	var aligned int32
	covered := false
	if r.Kind.Placed() {
		aligned, covered = mv.aligned(r.Key)
		shift[byRuns] = aligned + mv.bases[r.Base].bias
	}
	shift[byBelow], shift[byAbove] = shift[byRuns], shift[byRuns]
	table, slot, distance := m.table(r.Kind, mv), 0, 15
	if table != nil {
		if slot = table.slot(r.Key); table.has(slot) {
			shift[byBelow], distance = table.values[slot], 0
			shift[byAbove] = shift[byBelow]
		} else if r.Kind != refs.Checksum {
			if at := table.below(slot); at >= 0 {
				shift[byBelow], distance = table.values[at], bits.Len(uint(slot-at))
			}
			if at := table.above(slot); at >= 0 {
				shift[byAbove] = table.values[at]
			}
		}
	}
	var words [candidates]uint32
	words[byBelow], words[unchanged] = r.Moved(old, shift[byBelow], own), old
	for i := byRuns; i < unchanged; i++ {
		if words[i] = words[byBelow]; shift[i] != shift[byBelow] {
			words[i] = r.Moved(old, shift[i], own)
		}
	}

	var right uint32
	// Most references lie in calm stretches where all agree. They skip the mixer.
	calm := k.calm >= calmAfter && changes&0xff == 0 && words[byBelow] == words[byRuns] && words[byBelow] == words[byAbove]
	if calm && m.c.Bit(&m.sure[r.Kind][min(distance, 1)][rangecode.Int(k.calm >= 8*calmAfter)], now == words[byBelow]) {
		now, right = words[byBelow], agreeing(&words, words[byBelow])
	} else {
		now, right = m.choose(r, &words, now, calm, uint32(distance<<1|rangecode.Int(covered)), changes)
	}

	actual := shift[byBelow]
	if right&1 == 0 {
		actual, k.calm = r.Shift(old, now, own, shift[byRuns]), 0
	}
	// An unforeseen word after changed bytes is more likely another reference
	// than a moved one, and must not displace what is known.
	if right != 0 || changes&3 == 0 && (distance > 0 || k.outcomes&31 != 0) {
		if table != nil {
			table.set(slot, actual)
		}
		if covered {
			mv.bases[r.Base].learn(actual - aligned)
		}
	}
	k.shift, k.word, k.outcomes, k.calm = actual, now, k.outcomes<<candidates|right, min(k.calm+1, 1<<16)
	m.missed = m.missed<<1 | ^right&1
	return now
}

// calmAfter is how many first candidates in a row must be right for a stretch to be calm.
const calmAfter = 24

// agreeing returns a bit for each candidate that is w.
func agreeing(words *[candidates]uint32, w uint32) uint32 {
	return uint32(rangecode.Int(words[0] == w) | rangecode.Int(words[1] == w)<<1 | rangecode.Int(words[2] == w)<<2 |
		rangecode.Int(words[3] == w)<<3 | rangecode.Int(words[4] == w)<<4)
}

// choose asks of each distinct candidate whether it is right, and spells the
// word out if none is. It returns the word and the candidates that were right.
// support is twice the bit length of the way to the nearest target whose shift is
// known, plus one if a run covers this target.
func (m *refModel) choose(r refs.Ref, words *[candidates]uint32, now uint32, firstFailed bool, support, changes uint32) (uint32, uint32) {
	k := &m.kinds[r.Kind]
	var tried uint32
	if firstFailed {
		tried = agreeing(words, words[0])
	}
	nearby := uint32(min(bits.TrailingZeros32(changes), 12)) // equal bytes before it
	unseen, covered := min(support/2, 1), support%2
	last, lastTwo := k.outcomes%(1<<candidates), k.outcomes%(1<<(2*candidates))
	for i, w := range words {
		if tried>>i&1 != 0 {
			continue
		}
		group := agreeing(words, w)
		what := (uint32(r.Kind)<<candidates|tried)<<candidates | group
		jump := uint32(bits.Len32(distance(w, k.word)))
		ctx := cm.Contexts{
			cm.Hash(bytesOf(what, 0, 0, 0), lastTwo),
			cm.Hash(bytesOf(what, 0, 1, 0), support<<candidates|last),
			cm.Hash(bytesOf(what, 0, 2, 0), bytesOf(m.missed%16, nearby, 0, 0)),
			cm.Hash(bytesOf(what, 0, 3, 0), jump*2+uint32(rangecode.Int(w > k.word))),
			cm.Hash(bytesOf(what, 0, 4, 0), w-words[unchanged]),
			cm.Hash(bytesOf(what, 0, 5, 0), bytesOf(min(nearby, 2)*4+unseen*2+covered, uint32(r.Base), 0, 0)),
		}
		wasRight := last >> i & 1
		direct := (int(r.Kind)<<candidates|int(group))*8 + int(unseen*4+covered*2+wasRight)
		if m.hit.Code(m.c, &ctx, i, direct, now == w) {
			return w, group
		}
		tried |= group
	}

	origins := [4]uint32{words[byBelow], words[byRuns], words[byPrevious], k.word}
	from := 0
	for i, w := range origins {
		if bits.Len32(distance(now, w))+1 < bits.Len32(distance(now, origins[from])) {
			from = i
		}
	}
	from = m.c.Tree(k.from[min(nearby/4, 1)][:], from)
	return origins[from] + uint32(k.miss[from].Code(m.c, int64(int32(now-origins[from])))), 0
}

func distance(a, b uint32) uint32 { return min(a-b, b-a) }
