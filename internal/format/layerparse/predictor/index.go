package predictor

const (
	// indexRing is how many positions an index keeps.
	indexRing = 4 << 20
	// indexReach leaves room in the ring for a guess that is a block ahead.
	indexReach = indexRing - 2*maxZstdBlock
	maxListed  = 64
)

// index finds the earlier positions that have the same first bytes as a given
// one. Its answers depend on the text alone, so it does no work until asked.
type index struct {
	key, reach int
	width      uint
	heads      []int32
	links      []int32 // by position modulo the length, a power of two
	linked     int     // the first position that is not in it
}

func (x *index) forget() { x.key = 0 }

// slide relies on n being a multiple of the number of links.
func (x *index) slide(n int) {
	if x.key != 0 {
		rebase(x.heads, n)
		rebase(x.links, n)
		x.linked = max(x.linked-n, 0)
	}
}

// prepare sizes an index for keys of so many bytes within reach, in a text of the given size.
func (x *index) prepare(size, key, reach int) {
	ring := 1 << 10
	for ring < min(size, reach+maxZstdBlock) {
		ring <<= 1
	}
	if key == x.key && reach == x.reach && ring <= len(x.links) {
		return
	}
	x.key, x.reach, x.linked, x.width = key, reach, 0, 8
	for 4<<x.width < ring {
		x.width++
	}
	x.heads, x.links = cleared(x.heads, 1<<x.width), cleared(x.links, ring)
}

// list appends the nearest n positions before p, not below lowest or out of
// reach, that have the key of p.
func (x *index) list(dst []int, s *scene, p, lowest, n int) []int {
	drop, mask := uint(64-8*x.key), len(x.links)-1
	lowest = max(lowest, p-x.reach)
	for q := max(x.linked, lowest); q <= p; q++ {
		x.links[q&mask] = int32(swap(&x.heads[slot(s.word(q), uint(x.key), factor8, x.width)], q))
	}
	x.linked = max(x.linked, p+1)
	for q, key := int(x.links[p&mask]), s.word(p)<<drop; q >= lowest && n > 0; q = int(x.links[q&mask]) {
		if s.work++; s.word(q)<<drop == key {
			dst = append(dst, q)
			n--
		}
	}
	return dst
}

// nearest appends the nearest n positions in the member or frame that have the key of pos.
func (p *Predictor) nearest(dst []int, pos, n int) []int {
	size := len(p.text)
	if p.part.Chained && size > maxZstdBlock {
		size = indexRing // growing by steps would leave as much again as garbage
	}
	p.index.prepare(size, p.profile.Key, min(p.profile.Window, indexReach))
	return p.index.list(dst, &p.scene, pos, p.origin, n)
}
