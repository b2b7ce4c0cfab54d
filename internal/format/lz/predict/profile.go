package predict

import (
	"math/bits"

	"github.com/sheaf/sheaf/internal/format/lz"
	"github.com/sheaf/sheaf/internal/format/rangecode"
)

// profile is what all the tokens of a stream have in common.
type profile struct {
	family      lz.Family
	least, most int // lengths
	window      int // the longest distance that is searched
	repeats     int // how many recent distances the family favours
	alts        bool
}

// zlibWindow is as far as zlib and gzip look back.
const zlibWindow = 32<<10 - 262

type profileModel struct {
	family [8]rangecode.Prob
	least  [lz.LZ4 + 1][8]rangecode.Prob
	window [lz.LZ4 + 1][32]rangecode.Prob
	alts   [lz.LZ4 + 1]rangecode.Prob
}

// code codes the profile of s, which a decoder passes without tokens.
func (m *profileModel) code(c *rangecode.Coder, s *lz.Stream) (profile, error) {
	p := profile{family: lz.Family(c.Tree(m.family[:], int(s.Family))), least: 4, most: lz.MaxLen}
	if !p.family.Valid() {
		return p, lz.Invalid("unknown %v", p.family)
	}
	farthest := 1
	for _, t := range s.Tokens {
		p.least, farthest, p.alts = min(p.least, t.Len()), max(farthest, int(t.Dist)), p.alts || t.Alt() != 0
	}
	// The window is a power of two, or 0 for the family's usual one.
	usual, windowLog := lz.MaxPlain, max(bits.Len(uint(farthest-1)), 1)
	switch p.family {
	case lz.Deflate, lz.Gzip:
		p.most, usual = 258, zlibWindow
	case lz.XZ:
		p.most, p.repeats = 273, 4
	case lz.Zstd:
		p.repeats = 3
	default:
		usual = 1<<16 - 1
	}
	if farthest <= usual && 1<<windowLog >= min(len(s.Plain)/4, usual) && (usual < 1<<16 || len(s.Plain) < 1<<20) {
		windowLog = 0
	}
	p.least = max(c.Tree(m.least[p.family][:], p.least), 1)
	p.alts = c.Bit(&m.alts[p.family], p.alts)
	if p.window, windowLog = usual, c.Tree(m.window[p.family][:], windowLog); windowLog > 0 {
		p.window = 1 << min(windowLog, 30)
	}
	return p, nil
}
