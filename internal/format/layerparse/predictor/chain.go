package predictor

import "math/bits"

const (
	minMatch      = 3
	maxDeflate    = 258
	deflateWindow = 1 << 15
	maxZstdBlock  = 128 << 10

	maxChainBits = 17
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
	c.Profile, c.linked = p, 0
	c.heads = append(c.heads[:0], make([]int32, 1<<p.HashBits)...)
}

func (c *chains) begin() {
	first := c.floor
	if c.Flags&SkipsFirst != 0 {
		first++
	}
	c.linked = max(c.linked, first)
}

// slide relies on n being a multiple of the number of links.
func (c *chains) slide(n int) {
	rebase(c.heads, n)
	c.linked = max(c.linked-n, 0)
}

// linkTo links the positions before end.
func (c *chains) linkTo(end int) {
	width := uint(c.HashBits)
	for p := c.linked; p < end; p++ {
		var h uint64
		switch v := c.quad(p); c.Hash {
		case HashZlib:
			step := (width + 2) / 3 & 7
			h = uint64((v&0xff<<step^v>>8&0xff)<<step^v>>16&0xff) & (1<<(width&31) - 1)
		case HashGo:
			h = slot(uint64(bits.ReverseBytes32(v)), 4, factorGo4, width)
		case HashLibdeflate:
			h = slot(uint64(v), 4, factorGo4, width)
		default:
			h = slot(uint64(v), 4, factor4, width)
		}
		c.links[uint16(p)] = uint16(min(p-swap(&c.heads[h], p), noLink))
	}
	c.linked = max(c.linked, end)
}

// longest is the nearest of the longest matches at p that beat the length
// beat, among so many positions of its chain. It has no length if there is none.
func (c *chains) longest(p, beat, tries int) match {
	m, stop := match{start: p}, min(p+maxDeflate, c.end)
	if c.linkTo(p + 1); p+beat >= stop {
		return m
	}
	lowest, nice := max(c.floor, p-c.Window), min(c.Nice, stop-p)
	// A longer match agrees in the bytes up to the first that this one lacks.
	text, at, mask := c.text, max(beat-3, 0), uint32(1)<<(8*min(beat+1, 4))-1
	want, left := c.quad(p+at)&mask, tries
	for q := p - int(c.links[uint16(p)]); q >= lowest && left > 0; q -= int(c.links[uint16(q)]) {
		left--
		if quad(text, q+at)&mask != want {
			continue
		}
		if n := c.measure(p, q, stop); n > beat {
			if m.length, m.dist = n, p-q; n >= nice {
				break
			}
			beat, at, mask = n, n-3, 1<<32-1
			want = c.quad(p + at)
		}
	}
	c.work += tries - left
	return m
}

// lazy predicts zlib, GNU gzip, pigz and Go from level 2 on. It takes the
// longest match, or puts it off while the next position has a longer one.
type lazy struct{ chains }

// worthwhile is longest without the shortest matches that are too far away.
func (f *lazy) worthwhile(p, beat, tries int) match {
	m := f.longest(p, beat, tries)
	if m.length == f.Least && m.dist > f.Far {
		m.length = 0
	}
	return m
}

func (f *lazy) guess(pos int) match {
	for p := pos; p+f.Least <= f.end; p++ {
		m := f.worthwhile(p, f.Least-1, f.Depth)
		if m.length == 0 {
			continue
		}
		for m.length < f.Lazy {
			tries := f.Depth
			if m.length >= f.Good {
				tries >>= 2
			}
			later := f.worthwhile(m.start+1, m.length, tries)
			if later.length == 0 {
				break
			}
			m = later
		}
		return m
	}
	return f.none()
}

func (f *lazy) follow(m match) {
	if m.length > f.Insert {
		f.linkTo(m.start + 1)
		f.linked = max(f.linked, m.end())
	}
}
