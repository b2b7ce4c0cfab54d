package predict

import (
	"encoding/binary"
	"math/bits"
)

const (
	levels = 3
	// longest is the most bytes that are compared to measure a candidate. It
	// bounds the work of a step.
	longest = 273
)

// match is a distance and how far it matches, up to longest.
type match struct{ dist, length int }

// finder lists, for a position, the nearest match of each length. It chains
// positions by the hashes of prefixes of three lengths and moves to a longer
// prefix as soon as only that can improve, so few links are followed.
type finder struct {
	text                 []byte
	window, least, limit int
	depth                int // positions to try in each chain
	prefix               [levels]int
	masks                [levels]uint64 // of the last word of each prefix

	next  int // the first position not yet indexed
	shift uint
	heads []uint32         // by hash and level: a position plus one
	links [][levels]uint32 // a ring, by position
	pairs [1 << 12]uint32  // heads for prefixes of two bytes, with no chains
}

func (f *finder) reset(text []byte, p profile, tables int) {
	f.text, f.next, f.prefix = text, 0, [levels]int{3, 5, 9}
	f.window, f.depth, f.least, f.limit = p.window, p.depth, p.shortest(noSlot), min(p.most, longest)
	if p.least > 3 {
		f.prefix = [levels]int{4, 6, 12}
	}
	for i, n := range f.prefix {
		f.masks[i] = 1<<(n%8*8) - 1
	}
	if f.depth == 0 {
		f.next = len(text) // nothing is left to index
		return
	}
	// A position takes 12 bytes of links and 3 of heads.
	ring := 1 << min(width(min(len(text)/2, p.window)|511)+1, width(tables/15|1024)-1)
	if f.heads, f.shift = resize(f.heads, ring/4*levels), uint(65-width(ring/4)); f.depth > 1 {
		f.links = resize(f.links, ring)
	}
	clear(f.heads)
	clear(f.pairs[:])
}

// resize returns n elements of any content, from s if it has room.
func resize[T any](s []T, n int) []T {
	if cap(s) < n {
		return make([]T, n)
	}
	return s[:n]
}

// words returns the 16 bytes at pos, with zeros past the end.
func (f *finder) words(pos int) (lo, hi uint64) {
	var padded [16]byte
	copy(padded[:], f.text[pos:])
	return binary.LittleEndian.Uint64(padded[:]), binary.LittleEndian.Uint64(padded[8:])
}

// slots gives the indexes in heads of the prefixes of 16 bytes.
func (f *finder) slots(lo, hi uint64) (a, b, c uint64) {
	return lo & f.masks[0] * golden >> (f.shift & 63) * levels,
		lo&f.masks[1]*golden>>(f.shift&63)*levels + 1,
		(lo*golden>>32+lo+hi&f.masks[2])*golden>>(f.shift&63)*levels + 2
}

func pairSlot(lo uint64) uint64 { return lo & 0xffff * golden >> 52 }

// index adds the positions before end that are still within the window.
func (f *finder) index(end int) {
	heads, links, pos := f.heads, f.links, max(f.next, end-f.window)
	if f.depth == 1 && pos < end {
		pos = f.indexHeads(pos, end)
	}
	for ; pos < end; pos++ {
		var lo, hi uint64
		if p := f.text[pos:]; len(p) >= 16 {
			lo, hi = binary.LittleEndian.Uint64(p), binary.LittleEndian.Uint64(p[8:])
		} else {
			lo, hi = f.words(pos)
		}
		a, b, c := f.slots(lo, hi)
		if f.depth > 1 {
			l := &links[pos&(len(links)-1)]
			l[0], l[1], l[2] = heads[a], heads[b], heads[c]
		}
		v := uint32(pos + 1)
		heads[a], heads[b], heads[c], f.pairs[pairSlot(lo)] = v, v, v, v
	}
	f.next = max(f.next, end)
}

// indexHeads is the loop of index for a finder without chains, which has to pass
// every byte of a stream that it is seldom asked about. It stops 15 bytes short
// of the end of the text, and returns where.
func (f *finder) indexHeads(pos, end int) int {
	heads, shift, masks := f.heads, f.shift&63, f.masks
	for rest := f.text[pos:min(end+15, len(f.text))]; len(rest) >= 16; rest = rest[1:] {
		lo, hi := binary.LittleEndian.Uint64(rest), binary.LittleEndian.Uint64(rest[8:])
		pos++
		f.pairs[pairSlot(lo)] = uint32(pos)
		heads[lo&masks[0]*golden>>shift*levels] = uint32(pos)
		heads[lo&masks[1]*golden>>shift*levels+1] = uint32(pos)
		heads[(lo*golden>>32+lo+hi&masks[2])*golden>>shift*levels+2] = uint32(pos)
	}
	return pos
}

// skip leaves the middle of a long step out of the index.
func (f *finder) skip(pos, length int) {
	f.index(pos + 16)
	f.next = max(f.next, pos+length-32)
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

// search fills found with ever longer matches for pos, which never falls.
func (f *finder) search(found []match, pos int) []match {
	found = found[:0]
	limit, best := min(f.limit, len(f.text)-pos), f.least-1
	if best >= limit || f.depth == 0 {
		return found
	}
	f.index(pos)
	lo, hi := f.words(pos)
	a, b, c := f.slots(lo, hi)
	heads := [levels]uint32{f.heads[a], f.heads[b], f.heads[c]}
	if at := int(f.pairs[pairSlot(lo)]) - 1; best == 1 && at >= 0 && pos-at <= f.window {
		if n := f.measure(pos, pos-at); n > best {
			found, best = append(found, match{pos - at, n}), n
		}
	}
	text, oldest, linked := f.text, max(pos-f.window, 0), f.next-len(f.links)
	for level, head := range heads {
		// Once a match is one short of the next prefix, that chain has all better ones.
		enough := limit
		if level+1 < levels {
			enough = min(limit, f.prefix[level+1]-1)
		}
		at := int(head) - 1
		for left := f.depth; at >= oldest && best < enough; left-- {
			if text[at+best] == text[pos+best] {
				if n := common(text[pos:pos+limit], text[at:]); n > best {
					found, best = append(found, match{pos - at, n}), n
				}
			}
			if left == 1 || at < linked || best >= enough {
				break
			}
			at = int(f.links[at&(len(f.links)-1)][level]) - 1
		}
		if at < oldest {
			break // longer prefixes have no matches that this chain lacks
		}
	}
	return found
}
