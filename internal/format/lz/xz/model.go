package xz

import "github.com/sheaf/sheaf/internal/format/lz"

const (
	states       = 12
	literalState = 7 // states below it follow a literal
	posStates    = 16
	minMatch     = 2
	maxMatch     = 273
	modelledSlot = 14 // distance slots below it have all their bits modelled
	alignBits    = 4
	probHalf     = 1024
)

// prob is LZMA's 11-bit probability of a zero bit.
type prob uint16

// bitTree holds the probabilities of a tree of up to 8 bits. One size for all
// trees lets a byte index it with no bounds check.
type bitTree [256]prob

type lengthModel struct {
	choice, choice2 prob
	low, mid        [posStates]bitTree
	high            bitTree
}

// model is the adaptive state that LZMA's encoder and decoder share.
type model struct {
	lc, literalMask, posMask uint32
	state                    uint32
	repeats                  [4]uint32

	isMatch, isLongRep0           [states][posStates]prob
	isRep, isRep0, isRep1, isRep2 [states]prob
	matchLen, repLen              lengthModel
	slot                          [4]bitTree
	footer                        [modelledSlot]bitTree
	align                         bitTree
	literal                       [16][3]bitTree // plain, then by the bit of the matched byte
}

var halves = func() (t bitTree) {
	for i := range t {
		t[i] = probHalf
	}
	return t
}()

// setProperties takes the lc, lp and pb of an LZMA2 chunk.
func (m *model) setProperties(props byte) error {
	lc, lp, pb := uint32(props%9), uint32(props/9%5), uint32(props/45)
	if lc+lp > 4 || pb > 4 {
		return lz.Invalid("bad LZMA properties")
	}
	m.lc, m.literalMask, m.posMask = lc, 1<<lp-1, 1<<pb-1
	return nil
}

func (m *model) reset() {
	m.state, m.repeats = 0, [4]uint32{1, 1, 1, 1}
	for s := range states {
		copy(m.isMatch[s][:], halves[:])
		copy(m.isLongRep0[s][:], halves[:])
		m.isRep[s], m.isRep0[s], m.isRep1[s], m.isRep2[s] = probHalf, probHalf, probHalf, probHalf
	}
	for _, l := range []*lengthModel{&m.matchLen, &m.repLen} {
		l.choice, l.choice2, l.high = probHalf, probHalf, halves
		for i := range l.low {
			copy(l.low[i][:8], halves[:])
			copy(l.mid[i][:8], halves[:])
		}
	}
	for i := range m.slot {
		m.slot[i] = halves
	}
	for i := range m.footer {
		m.footer[i] = halves
	}
	m.align = halves
	for i := range m.literal {
		m.literal[i] = [3]bitTree{halves, halves, halves}
	}
}

// literalTrees picks the trees for the byte at pos, counted from the last
// dictionary reset, that follows prev.
func (m *model) literalTrees(pos uint32, prev byte) *[3]bitTree {
	return &m.literal[((pos&m.literalMask)<<m.lc+uint32(prev)>>(8-m.lc))&15]
}

var afterLiteral = [states]uint32{0, 0, 0, 0, 1, 2, 3, 4, 5, 6, 4, 5}

// advance moves the state past a match in the given repeat slot and makes dist
// the most recent distance.
func (m *model) advance(slot, length int, dist uint32) {
	afterMatch, afterLit := uint32(11), uint32(8)
	switch {
	case slot == lz.Explicit:
		afterMatch, afterLit, slot = 10, 7, 3
	case length == 1:
		afterLit = 9
	}
	if m.state < literalState {
		m.state = afterLit
	} else {
		m.state = afterMatch
	}
	for ; slot > 0; slot-- {
		m.repeats[slot&3] = m.repeats[(slot-1)&3]
	}
	m.repeats[0] = dist
}

// adapted is p after a bit, given as a mask: all ones for a zero bit.
func (p prob) adapted(zero uint32) prob {
	return p - prob((int32(p)-int32(zero&2017))>>5)
}
