package patch

import (
	"math/bits"

	"github.com/sheaf/sheaf/internal/delta/dense/cm"
	"github.com/sheaf/sheaf/internal/format/rangecode"
)

// anchors is how many recent runs a new one may be placed against.
const anchors = 16

// An anchor is a recent run: its source, where it ended there, and its diagonal.
type anchor struct {
	source        uint8
	end, diagonal int64
}

// The ways to place a run against an anchor.
const (
	sameDiagonal = iota // bytes were replaced
	sameEnd             // bytes were inserted
	nearEnd
	otherSource
	placings
)

type runModel struct {
	c       *rangecode.Coder
	gap     [3]rangecode.Number
	placing [2 * 3][placings]rangecode.Prob
	anchor  [placings * 3][anchors]rangecode.Prob
	source  [256]rangecode.Prob
	offset  [3]cm.Signed
	toEnd   [2]rangecode.Prob
	length  [placings + 2]rangecode.Number
	exact   [33][2]rangecode.Prob
}

// code codes the runs of a target, and checks them against the sizes.
func (m *runModel) code(runs []Run, size int, sources []int) error {
	c := m.c
	var recent [anchors]anchor
	pos, last, lastExact := int64(0), 0, 0 // last tells how long the last run was
	for i := range runs {
		r := &runs[i]
		gap := c.Number(&m.gap[last], uint64(int64(r.New)-pos))
		if gap >= uint64(int64(size)-pos) {
			return damaged("run past the end")
		}
		pos += int64(gap)

		placing, which := 0, 0
		if !c.Decoding() {
			placing, which = place(&recent, *r)
		}
		placing = c.Tree(m.placing[2*last+rangecode.Int(gap > 0)][:], placing)
		source, old, kind := r.Source, int64(r.Old), placing
		if placing == otherSource {
			which = anchors - 1
			source, old = uint8(c.Tree(m.source[:], int(source))), m.offset[2].Code(c, old)
		} else {
			which = c.Tree(m.anchor[3*placing+last][:], which)
			a := recent[which]
			source = a.source
			switch placing {
			case sameDiagonal:
				old = pos + a.diagonal
			case sameEnd:
				old = a.end
			default:
				offset := m.offset[min(which, 1)].Code(c, old-a.end)
				old = a.end + offset
				if uint64(offset+far) > 2*far {
					which, kind = anchors-1, placings
				}
			}
		}

		length := uint64(int64(size) - pos)
		if i < len(runs)-1 || !c.Bit(&m.toEnd[min(i, 1)], r.End() == size) {
			length = c.Number(&m.length[kind], uint64(r.Len))
		}
		if int(source) >= len(sources) || old < 0 || old > int64(sources[source]) ||
			length == 0 || length > uint64(min(int64(size)-pos, int64(sources[source])-old)) {
			return damaged("run outside its source")
		}
		exact := c.Bit(&m.exact[bits.Len64(length)][lastExact], r.Exact)
		*r = Run{int32(pos), int32(old), int32(length), source, exact}

		// An anchor that was followed gives way to its successor. After a far
		// jump the oldest does, since the next run may well come back.
		copy(recent[1:which+1], recent[:which])
		recent[0] = anchor{source, old + int64(length), old - pos}
		pos += int64(length)
		last, lastExact = rangecode.Int(length >= 48)+rangecode.Int(length >= 512), rangecode.Int(exact)
	}
	return nil
}

// far is the distance beyond which a run does not continue its anchor.
const far = 256

// place chooses the cheapest description of where r starts.
func place(recent *[anchors]anchor, r Run) (placing, which int) {
	placing, least := otherSource, 1<<30
	for i, a := range recent {
		if a.source != r.Source {
			continue
		}
		offset := int64(r.Old) - a.end
		how, cost := nearEnd, 4+bits.Len64(uint64(max(offset, -offset)))
		switch {
		case offset == 0:
			how, cost = sameEnd, 0
		case int64(r.Old-r.New) == a.diagonal:
			how, cost = sameDiagonal, 0
		}
		if cost += 2 * bits.Len(uint(i)); cost < least {
			placing, which, least = how, i, cost
		}
	}
	return placing, which
}
