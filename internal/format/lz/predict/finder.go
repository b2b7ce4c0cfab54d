package predict

import (
	"encoding/binary"
	"math/bits"
)

const (
	levels = 4
	// longest is the most bytes that are compared to measure a candidate. It
	// bounds the work of a step.
	longest = 273
)

// match is a distance and how far it matches, up to longest.
type match struct{ dist, length int }

// finder lists, for a position, the nearest match of each length. It chains
// positions by the hashes of prefixes of several lengths and moves to a longer
// prefix as soon as only that can improve, so few links are followed.
type finder struct {
	text                 []byte
	window, least, limit int
	depth                int
	prefix               [levels]int
	masks                [levels - 1]uint64

	next  int // the first position not yet indexed
	shift uint
	heads []uint32         // by hash and level: a position plus one
	links [][levels]uint32 // a ring, by position
	pairs [1 << 12]uint32
}

func (f *finder) reset(text []byte, p profile, tables int) {
	f.text, f.window, f.least, f.limit, f.next = text, p.window, p.least, min(p.most, longest), 0
	f.prefix, f.depth = [levels]int{3, 5, 8, 16}, 16
	if p.least > 3 {
		f.prefix = [levels]int{4, 6, 8, 16}
	}
	if p.window <= 1<<16 && p.repeats == 0 {
		f.depth = 256
	}
	for i := range f.masks {
		f.masks[i] = 1<<(8*f.prefix[i]) - 1
	}
	// A position takes 16 bytes of links and at most as many of heads.
	size := 1 << min(bits.Len(uint(min(len(text), 2*p.window)|255)), bits.Len(uint(tables/32|256))-1)
	if cap(f.links) < size {
		f.links, f.heads = make([][levels]uint32, size), make([]uint32, size*levels)
	}
	hs := min(size, 1<<18)
	f.links, f.heads, f.shift = f.links[:size], f.heads[:hs*levels], uint(65-bits.Len(uint(hs)))
	clear(f.heads)
	clear(f.pairs[:])
}

// words returns the 16 bytes at pos, with zeros past the end.
func (f *finder) words(pos int) (lo, hi uint64) {
	p := f.text[pos:]
	if len(p) < 16 {
		var padded [16]byte
		copy(padded[:], p)
		return binary.LittleEndian.Uint64(padded[:]), binary.LittleEndian.Uint64(padded[8:])
	}
	return binary.LittleEndian.Uint64(p), binary.LittleEndian.Uint64(p[8:])
}

const golden = 0x9e3779b97f4a7c15

func (f *finder) slot(level int, key uint64) int { return int(key*golden>>(f.shift&63))*levels + level }

func longKey(lo, hi uint64) uint64 { return bits.RotateLeft64(lo*golden, 32) + hi }

func pairSlot(lo uint64) uint64 { return lo & 0xffff * golden >> 52 }

// index adds the positions before end that are still within the window.
func (f *finder) index(end int) {
	heads, links := f.heads, f.links
	for pos := max(f.next, end-f.window-longest); pos < end; pos++ {
		var lo, hi uint64
		if p := f.text[pos:]; len(p) >= 16 {
			lo, hi = binary.LittleEndian.Uint64(p), binary.LittleEndian.Uint64(p[8:])
		} else {
			lo, hi = f.words(pos)
		}
		a, b := &heads[f.slot(0, lo&f.masks[0])], &heads[f.slot(1, lo&f.masks[1])]
		c, d := &heads[f.slot(2, lo)], &heads[f.slot(3, longKey(lo, hi))]
		l, v := &links[pos&(len(links)-1)], uint32(pos+1)
		l[0], l[1], l[2], l[3] = *a, *b, *c, *d
		*a, *b, *c, *d, f.pairs[pairSlot(lo)] = v, v, v, v, v
	}
	f.next = max(f.next, end)
}

// measure is the length of the match at pos, up to the limit.
func (f *finder) measure(pos, dist int) int {
	return common(f.text[pos:min(pos+f.limit, len(f.text))], f.text[pos-dist:])
}

// common counts the leading bytes that a shares with b, which is no shorter.
func common(a, b []byte) int {
	n := 0
	for ; n+8 <= len(a); n += 8 {
		if x := binary.LittleEndian.Uint64(a[n:]) ^ binary.LittleEndian.Uint64(b[n:]); x != 0 {
			return n + bits.TrailingZeros64(x)>>3
		}
	}
	for n < len(a) && a[n] == b[n] {
		n++
	}
	return n
}

// search appends ever longer and farther matches for pos to found.
func (f *finder) search(found []match, pos int) []match {
	limit, best := min(f.limit, len(f.text)-pos), max(f.least, 2)-1
	if best >= limit {
		return found
	}
	f.index(pos)
	lo, hi := f.words(pos)
	if at := int(f.pairs[pairSlot(lo)]) - 1; best == 1 && at >= 0 && at < pos && pos-at <= f.window {
		if n := f.measure(pos, pos-at); n > best {
			found, best = append(found, match{pos - at, n}), n
		}
	}
	keys := [levels]uint64{lo & f.masks[0], lo & f.masks[1], lo, longKey(lo, hi)}
	text, oldest, linked := f.text, max(pos-f.window, 0), f.next-len(f.links)
	for level, key := range keys {
		// Once a match is one short of the next prefix, that chain has all better ones.
		enough := limit
		if level+1 < levels {
			enough = min(limit, f.prefix[level+1]-1)
		}
		if best >= enough {
			continue
		}
		at := int(f.heads[f.slot(level, key)]) - 1
		for left := f.depth; left > 0 && at >= oldest; left-- {
			if at < pos && text[at+best] == text[pos+best] {
				if n := common(text[pos:pos+limit], text[at:]); n > best {
					if found, best = append(found, match{pos - at, n}), n; best >= enough {
						break
					}
				}
			}
			if at < linked {
				break
			}
			at = int(f.links[at&(len(f.links)-1)][level]) - 1
		}
	}
	return found
}
