package predict

import (
	"github.com/sheaf/sheaf/internal/format/lz"
	"github.com/sheaf/sheaf/internal/format/rangecode"
)

// profile is what all the tokens of a stream have in common.
type profile struct {
	family      lz.Family
	least, most int // lengths
	window      int // the longest distance that is searched
	alts        bool
	repeats     int // how many recent distances the family favours
	// depth is how many earlier positions the finder tries for each prefix. More
	// make the parse smaller and decoding slower.
	depth int
	// doubt is a chance, in 65536ths. Where the old step is less likely than that
	// to be wrong, a single probability codes the answer.
	doubt     uint32
	skipAbove int // longer matches are not indexed throughout
}

// usual holds the profiles of the families. Those with no repeats have short
// windows and greedy or lazy compressors, which a deep search foretells.
var usual = [families]profile{
	lz.Deflate: {most: 258, window: zlibWindow, depth: 256, skipAbove: 1024},
	lz.Gzip:    {most: 258, window: zlibWindow, depth: 256, skipAbove: 1024},
	lz.XZ:      {most: 273, window: lz.MaxPlain, repeats: 4, depth: 8, skipAbove: 64},
	lz.Zstd:    {most: lz.MaxLen, window: lz.MaxPlain, repeats: 3, depth: 8, skipAbove: 64},
	lz.LZ4:     {most: lz.MaxLen, window: 1<<16 - 1, depth: 256, skipAbove: 1024},
}

// zlibWindow is as far as zlib and gzip look back.
const zlibWindow = 32<<10 - 262

// shortest is the least length of a candidate in a slot. Only LZMA's latest
// distance can match a single byte.
func (p *profile) shortest(slot int) int { return max(p.least, 1+flag(slot != 0)) }

type profileModel struct {
	least  [4]rangecode.Prob
	window [32]rangecode.Prob
	alts   rangecode.Prob
	depth  [2][16]rangecode.Prob
	doubt  [8]rangecode.Prob
}

// code codes the profile of s, which a decoder passes without tokens.
func (m *profileModel) code(c *rangecode.Coder, f lz.Family, s *lz.Stream, spans []Span) profile {
	p, farthest := usual[f], 1
	p.family, p.least = f, 4
	for _, t := range s.Tokens {
		p.least, farthest, p.alts = min(p.least, t.Len()), max(farthest, int(t.Dist)), p.alts || t.Alt() != 0
	}
	// The window is a power of two, or 0 where the usual one is near enough.
	log := max(width(farthest-1), 1)
	if farthest <= p.window && (1<<log >= p.window || len(s.Plain) < 1<<min(log+2, 20)) {
		log = 0
	}
	p.least = c.Tree(m.least[:], p.least-1) + 1
	p.alts = c.Bit(&m.alts, p.alts)
	if log = c.Tree(m.window[:], log); log > 0 {
		p.window = 1 << min(log, 29)
	}
	depth, doubt := p.effort(len(s.Plain), spans)
	p.depth = 1 << min(c.Tree(m.depth[flag(len(spans) > 0)][:], width(depth)), 9) >> 1
	p.doubt = 256 << c.Tree(m.doubt[:], doubt)
	return p
}

// effort is the encoder's choice of depth, a power of two or 0, and of the
// logarithm of doubt. The format allows any. Searching costs most of the time,
// and gains least where an old parse leads the way.
func (p *profile) effort(size int, spans []Span) (depth, doubt int) {
	guided := 0
	for _, s := range spans {
		guided += s.Len * flag(s.Old.Family == p.family)
	}
	if p.repeats > 0 && guided > size/4*3 {
		return 1, 5
	}
	return p.depth, 3
}
