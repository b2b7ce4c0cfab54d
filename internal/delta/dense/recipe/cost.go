package recipe

import (
	"github.com/sheaf/sheaf/internal/delta/dense/patch"
	"github.com/sheaf/sheaf/internal/delta/dense/refs"
	"github.com/sheaf/sheaf/internal/format/lz"
)

// partBulk covers a node or an excerpt itself.
const partBulk = 256

// Bulk is the memory of the recipe itself, and a measure of the time to code it.
func (n *Node) Bulk() (bulk int64) {
	n.Walk(func(n *Node) {
		bulk += partBulk
		for i := range n.Excerpts {
			bulk += partBulk + int64(len(n.Excerpts[i].Path))
		}
	})
	return bulk
}

// Memory is the most that rebuilding n holds at once, its output included and
// the models aside.
func (n *Node) Memory() int64 {
	if n.Streamed() {
		return 0
	}
	return n.Size + n.memory(0) + n.Bulk()
}

// memory is the peak of rebuilding n, without its output. A stream decodes its
// parse after its plain node is done, while that node's excerpts are still held:
// after is what that takes.
func (n *Node) memory(after int64) int64 {
	var held, peak, work int64
	var references int
	for i := range n.Excerpts {
		v := &n.Excerpts[i]
		var loaded int64
		if v.Origin != Outer {
			loaded = v.Len
		}
		if v.Family == lz.None {
			held += loaded
		} else {
			held += lz.Memory(v.Plain, v.Tokens)
			peak = max(peak, held+loaded)
		}
		if v.Tokens > 0 {
			after += filtered(v.Family, v.Size())
		}
		if v.Source {
			work, references = work+patch.SourceMemory(int(v.Size()), v.Refs), references+v.Refs
		}
	}
	if n.Window != nil {
		work = patch.WindowMemory(n.Window.OldSize, references)
	}
	for _, h := range n.Holes {
		work = max(work, h.Node.memory(0))
	}
	if n.Kind == Stream {
		parse := lz.Memory(0, n.Tokens) + filtered(n.Family, n.Plain.Size)
		work = n.Plain.Size + max(n.Plain.memory(parse), parse+2*n.Size)
	}
	return max(peak, held+int64(n.Runs)*patch.RunMemory+max(work, after))
}

// filtered is the room for a copy of plain bytes behind an xz filter.
func filtered(f lz.Family, plain int64) int64 {
	if f == lz.XZ {
		return plain
	}
	return 0
}

// Work is the number of bytes that rebuilding n reads, unpacks and writes.
func (n *Node) Work() int64 {
	work := n.Bulk()
	n.Walk(func(n *Node) {
		work += n.Size
		if n.Window != nil {
			work += refs.OutlineSize + n.Window.OldSize/64 // the latter for its table of shifts
		}
		for i := range n.Excerpts {
			v := &n.Excerpts[i]
			if work += int64(v.Plain); v.Origin != Outer || v.Family != lz.None {
				work += v.Len
			}
			if v.Refs > 0 {
				work += v.Size()
			}
		}
	})
	return work
}

// MaxWork is the work allowed for an entry of that size, headers included. It
// keeps the time that a crafted delta takes in proportion to its output.
func MaxWork(size int64) int64 { return 256*size + 4096 }
