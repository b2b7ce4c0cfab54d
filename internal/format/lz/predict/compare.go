package predict

import (
	"encoding/binary"
	"math/bits"

	"github.com/sheaf/sheaf/internal/format/lz"
)

// The distances of a comparison after the four recent ones.
const (
	thisOld = 4 // the one that stands for the old match here
	nextOld = 5 // the one that stands for the next old match
)

// A comparison says which of the next bytes each of six distances matches.
type comparison struct {
	dists [6]int
	masks [6]uint32
}

// compare sets w.near for the bytes from pos on.
func (w *follower) compare(pos, this, next int) {
	n := &w.near
	*(*[4]int)(n.dists[:]) = w.recent
	n.dists[thisOld], n.dists[nextOld] = this, next
	if pos == 0 || pos+reach > len(w.text) {
		n.comparePortable(w.text, pos)
	} else {
		n.compareVector(w.text, pos)
	}
}

// reach is the number of bytes that a comparison covers.
const reach = 32

// comparePortable sets bit i of each mask where text[pos+i] equals the byte that
// distance before it. Bits past the end of the text are clear, and so are all
// those of a distance that leads before its start.
func (n *comparison) comparePortable(text []byte, pos int) {
	for k, d := range n.dists {
		n.masks[k] = 0
		for i := pos; i < min(pos+reach, len(text)) && d <= pos; i++ {
			n.masks[k] |= uint32(flag(text[i] == text[i-d])) << (i - pos)
		}
	}
}

// ones counts the low bits of mask that are set.
func ones(mask uint32) int { return bits.TrailingZeros64(^uint64(mask)) }

// leading keeps only the low bits of mask that are set.
func leading(mask uint32) uint32 { return mask &^ (mask + 1) }

// pairs has a bit for each position from which a recent distance matches two bytes.
func (n *comparison) pairs() uint32 {
	m := &n.masks
	return m[0]&(m[0]>>1) | m[1]&(m[1]>>1) | m[2]&(m[2]>>1) | m[3]&(m[3]>>1)
}

// longestRepeat is the most that a recent distance matches from an offset below reach on.
func (n *comparison) longestRepeat(offset int) int {
	m, at := &n.masks, uint(offset)%reach
	return ones(leading(m[0]>>at) | leading(m[1]>>at) | leading(m[2]>>at) | leading(m[3]>>at))
}

// measure is the length of the match at distance k of w.near, up to longest.
func (w *follower) measure(k int) int {
	if n := ones(w.near.masks[k]); n < reach {
		return n
	}
	return w.finder.measure(w.pos, w.near.dists[k])
}

// matchLength is the length of the match at pos, up to most.
func matchLength(text []byte, pos, dist, most int) int {
	n := 0
	for ; pos+n+8 <= len(text); n += 8 {
		x := binary.LittleEndian.Uint64(text[pos+n:]) ^ binary.LittleEndian.Uint64(text[pos+n-dist:])
		if x != 0 || n+8 >= most {
			return min(n+bits.TrailingZeros64(x)>>3, most)
		}
	}
	return n + common(text[pos+n:min(pos+most, len(text))], text[pos+n-dist:])
}

// carried is the distance of an old token, corrected for how far its source has
// moved if that lies before the span. It may lead outside the text.
func (w *follower) carried(old lz.Token) int {
	span, source := &w.guide.span, int(old.Pos-old.Dist)
	moved := span.New - span.OldPos - int(w.moves.page(len(span.Old.Plain), source)[0])
	return int(old.Dist) + moved&-flag(source < span.OldPos)
}

// upcoming is the distance that stands for old token i, without a look at the
// bytes. Where there is none, it is the latest distance.
func (w *follower) upcoming(i int) int {
	g := &w.guide
	if w.hint.kind == unaligned || i >= len(g.tokens) {
		return w.recent[0]
	}
	d := w.carried(g.tokens[i])
	if d <= 0 || d > w.pos {
		return w.recent[0]
	}
	return d
}
