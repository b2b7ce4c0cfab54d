package xz

import (
	"encoding/binary"
	"math/bits"
)

const (
	// niceLen is the length from which a match is taken without weighing others.
	niceLen = 96
	// treeDepth bounds the search for one position.
	treeDepth = 24
	// After this many positions with no match worth having, the data is taken to be
	// compressed already, and only one position in 16 is looked at, chosen by its
	// content so that a second copy is still found.
	barrenAfter = 1024
)

// step is a match, or a literal if dist is 0.
type step struct{ length, dist uint32 }

// treeFinder keeps the positions that start with the same four bytes in a binary
// search tree, newest at the root. Positions are stored plus one.
type treeFinder struct {
	text     []byte
	children [][2]uint32
	roots    []uint32
	shift    uint32
	last2    [1 << 16]uint32
	last3    [1 << 16]uint32
	barren   int
	found    []step
}

func newTreeFinder(text []byte) *treeFinder {
	hashBits := uint32(min(max(bits.Len(uint(len(text)))-2, 10), 22))
	return &treeFinder{text: text, children: make([][2]uint32, len(text)), roots: make([]uint32, 1<<hashBits), shift: 32 - hashBits}
}

// sharedLen counts the equal bytes at a and b, where a < b, from n up to limit.
func sharedLen(text []byte, a, b, n, limit int) int {
	for ; n+8 <= limit; n += 8 {
		if diff := binary.LittleEndian.Uint64(text[a+n:]) ^ binary.LittleEndian.Uint64(text[b+n:]); diff != 0 {
			return n + bits.TrailingZeros64(diff)/8
		}
	}
	for n < limit && text[a+n] == text[b+n] {
		n++
	}
	return n
}

// find indexes pos and returns its matches, each longer than the one before.
// Positions must rise, and may be left out.
func (f *treeFinder) find(pos int) []step {
	f.found = f.found[:0]
	limit := min(niceLen, len(f.text)-pos)
	if limit < 4 {
		return nil
	}
	word := binary.LittleEndian.Uint32(f.text[pos:])
	hash := word * 0x9e3779b1
	if f.barren++; f.barren > barrenAfter && hash>>8&15 != 0 {
		return nil
	}
	best := 1
	for _, last := range [2]*uint32{&f.last2[uint16(word)], &f.last3[(word<<8)*0x9e3779b1>>16]} {
		if at := int(*last) - 1; at >= 0 && pos-at < 1<<16 {
			if n := sharedLen(f.text, at, pos, 0, limit); n > best {
				best, f.found = n, append(f.found, step{uint32(n), uint32(pos - at)})
			}
		}
		*last = uint32(pos + 1)
	}
	if f.insert(&f.roots[hash>>f.shift], pos, best, limit) > 5 {
		f.barren = 0
	}
	return f.found
}

// insert makes pos the root of its tree, splitting the old tree along the way down.
func (f *treeFinder) insert(root *uint32, pos, best, limit int) int {
	text, node := f.text, *root
	*root = uint32(pos + 1)
	less, more := &f.children[pos][0], &f.children[pos][1]
	lessLen, moreLen := 0, 0
	for depth := treeDepth; depth > 0 && node != 0 && pos-int(node) < window; depth-- {
		at := int(node) - 1
		below := &f.children[at]
		n := sharedLen(text, at, pos, min(lessLen, moreLen), limit)
		if n > best {
			best, f.found = n, append(f.found, step{uint32(n), uint32(pos - at)})
		}
		switch {
		case n == limit:
			*less, *more = below[0], below[1]
			return best
		case text[at+n] < text[pos+n]:
			*less, less, lessLen, node = node, &below[1], n, below[1]
		default:
			*more, more, moreLen, node = node, &below[0], n, below[0]
		}
	}
	*less, *more = 0, 0
	return best
}
