package layerparse

import (
	"github.com/sheaf/sheaf/internal/format/lz"
	"github.com/sheaf/sheaf/internal/format/rangecode"
)

const layoutBits = 15

// layoutModel codes the runs and the framing of a part.
type layoutModel struct {
	count, size rangecode.Number
	// Both are chosen by their own last value.
	same, fresh [2]rangecode.Prob
	table       [1 << layoutBits]rangecode.Prob
	mixer       rangecode.Mixer
}

// code reads them from part if c encodes, and otherwise sets them. Neither may
// be longer than allowed.
func (m *layoutModel) code(c *rangecode.Coder, part *lz.Part, allowed int) error {
	*m = layoutModel{}
	runs, framing := c.Number(&m.count, uint64(len(part.Runs))), c.Number(&m.count, uint64(len(part.Framing)))
	if max(runs, framing) > uint64(allowed) {
		return lz.Invalid("more framing than its size allows")
	}
	if c.Decoding() {
		part.Runs, part.Framing = reserve(part.Runs, int(runs))[:runs], reserve(part.Framing, int(framing))[:framing]
	}
	m.codeFraming(c, part.Framing)
	return m.codeRuns(c, part.Runs, len(part.Plain))
}

func (m *layoutModel) codeRuns(c *rangecode.Coder, runs []lz.Run, plain int) error {
	var start, size int
	var same, fresh bool
	for i, run := range runs {
		fresh = c.Bit(&m.fresh[rangecode.Int(fresh)], run.Fresh)
		if i == len(runs)-1 {
			size = plain - start
		} else if same = c.Bit(&m.same[rangecode.Int(same)], run.End-start == size); !same {
			size = int(min(c.Number(&m.size, uint64(run.End-start)), lz.MaxPartPlain+1))
		}
		if start += size; start > plain {
			break
		}
		runs[i] = lz.Run{End: start, Fresh: fresh}
	}
	if start != plain {
		return lz.Invalid("the runs do not fit the plain bytes")
	}
	return nil
}

// codeFraming codes each bit in the context of up to twelve bytes before it.
func (m *layoutModel) codeFraming(c *rangecode.Coder, framing []byte) {
	const golden = 0x9e3779b97f4a7c15
	var last, older uint64
	for i, b := range framing {
		contexts := [rangecode.Inputs]uint64{0, last & 0xff, last & 0xffff, last & 0xffffff, last & 0xffffffffff, last*golden + older&0xffffffff}
		node := uint64(1)
		for mask := byte(0x80); mask > 0; mask >>= 1 {
			var probs [rangecode.Inputs]*rangecode.Prob
			for k, context := range contexts {
				probs[k] = &m.table[(context*golden+node<<3+uint64(k))*golden>>(64-layoutBits)]
			}
			node = node<<1 | uint64(rangecode.Int(c.Mix(&m.mixer, &probs, b&mask != 0)))
		}
		framing[i] = byte(node)
		last, older = last<<8|node&0xff, older<<8|last>>56
	}
}
