package predictor

import "math/bits"

const (
	minMatch      = 3
	maxDeflate    = 258
	deflateWindow = 1 << 15

	// noLink is a distance beyond every deflate window.
	noLink = 1<<16 - 1
)

// chains links each position to the one before it with the same hash, as most
// deflate encoders do.
type chains struct {
	*scene
	Profile
	heads []int32
	links [1 << 16]uint16 // distances, by position modulo the length
	// linked is the first position that has not been linked or passed over.
	linked int
}

func (c *chains) reset(p Profile) {
	*c = chains{scene: c.scene, Profile: p, heads: cleared(c.heads, 1<<p.HashBits)}
}

func (c *chains) begin() {
	if c.linked = max(c.linked, c.floor); c.has(SkipsFirst) {
		c.passTo(c.floor + 1)
	}
}

// passTo leaves the positions before end out of the chains.
func (c *chains) passTo(end int) {
	for ; c.linked < end; c.linked++ {
		c.links[uint16(c.linked)] = noLink
	}
}

// linkTo links the positions before end.
func (c *chains) linkTo(end int) {
	text, heads, width := c.text, c.heads, uint(c.HashBits)
	step := (width + 2) / 3 & 7
	for p := c.linked; p < end; p++ {
		var h uint64
		switch v := quad(text, p); c.Hash {
		case HashZlib:
			h = uint64((v&0xff<<step^v>>8&0xff)<<step ^ v>>16&0xff)
		case HashGo:
			h = slot(uint64(bits.ReverseBytes32(v)), 4, factorGo4, width)
		case HashLibdeflate:
			h = slot(uint64(v), 4, factorGo4, width)
		case HashMiniz:
			h = uint64(v&0xffffff ^ v&0xffffff>>17)
		default:
			h = slot(uint64(v), 4, factor4, width)
		}
		c.links[uint16(p)] = uint16(min(p-swap(&heads[h&uint64(len(heads)-1)], p), noLink))
	}
	c.linked = max(c.linked, end)
}

// longest is the nearest of the longest matches at p that beat the length
// beat, among so many positions of its chain. It has no length if there is none.
func (c *chains) longest(p, beat, tries int) match {
	m, stop := match{start: p}, min(p+maxDeflate, c.end)
	if p+beat >= stop || c.work >= 0 {
		return m
	}
	if c.linked <= p {
		c.linkTo(c.ahead(p))
	}
	lowest, nice, left := max(c.floor, p-c.Window), min(c.Nice, stop-p), tries
	for q := p; left > 0 && m.length < nice; {
		if q, left = c.promising(p, q, lowest, beat, left); q == 0 {
			break
		}
		if c.has(CountsThrees) {
			left -= left % 3
		}
		if n := c.measure(p, q, stop); n > beat {
			m.length, m.dist, beat = n, p-q, n
		}
	}
	c.work += tries - left
	return m
}

// ahead is how far to link for a search at p. If no position is ever passed
// over, linking early changes nothing, and many at a time is faster.
func (c *chains) ahead(p int) int {
	if c.Insert < maxDeflate {
		return p + 1
	}
	return min(p+1024, c.end)
}

// promising follows the chain of p on from q for at most left steps, to a
// position that agrees in the last bytes of a match longer than beat. It
// returns that, or 0, and the steps that are left.
func (c *chains) promising(p, q, lowest, beat, left int) (int, int) {
	n := min(beat+1, 4)
	if c.has(CountsThrees) {
		n = 2
	}
	text, mask := c.text[beat+1-n:], uint32(1<<(8*n&63)-1)
	for want := quad(text, p); left > 0; {
		if q -= int(c.links[uint16(q)]); q < lowest {
			break
		}
		if left--; (quad(text, q)^want)&mask == 0 {
			return q, left
		}
	}
	return 0, left
}

// worthwhile is longest without the shortest matches that are too far away.
func (c *chains) worthwhile(p, beat, tries int) match {
	m := c.longest(p, beat, tries)
	if m.length == c.Least && m.dist > c.Far {
		m.length = 0
	}
	return m
}
