package dense

import (
	"io"
	"time"

	"github.com/sheaf/sheaf/internal/delta/codec"
	"github.com/sheaf/sheaf/internal/delta/dense/frame"
	"github.com/sheaf/sheaf/internal/delta/dense/recipe"
	"github.com/sheaf/sheaf/internal/format/lz"
	"github.com/sheaf/sheaf/internal/memory"
)

// leastRoom is for a recipe itself and for buffers that are too small to spill.
const leastRoom = 2 << 20

// least is the memory that a frame needs if all that can spill does: its models.
func (f *frameInfo) least() int64 { return min(f.memory(), f.Memory()-f.Room+leastRoom) }

// leastMemory is the lowest limit under which the program applies the payload.
func (t *table) leastMemory() int64 {
	var least int64
	for i := range t.frames {
		least = max(least, t.frames[i].least())
	}
	return memory.Limit(least)
}

// LeastMemory implements codec.Codec.
func (Codec) LeastMemory(payload *io.SectionReader) (int64, error) {
	t, err := readTable(payload)
	if err != nil {
		return 0, err
	}
	return t.leastMemory(), nil
}

// A tariff is the nanoseconds that the reference machine takes for each unit of
// a frame's work.
type tariff struct {
	entry  float64
	output float64 // for each byte of the frame
	// For each byte that is patched, that of a source whose references are used,
	// and that of a stream's plain bytes, as a source and as a result.
	patched, scanned   float64
	unpacked, repacked [lz.LZ4 + 1]float64
	// searched is added for each plain byte of a stream that no old parse guides.
	searched float64
	// coded is for each byte of a section.
	coded [frame.Sections]float64
}

// tariffs are by payload version. They are rough: enough to tell seconds from minutes.
var tariffs = map[codec.Version]tariff{
	1: {
		entry: 20e3, output: 1, patched: 5, scanned: 3, searched: 70,
		unpacked: [...]float64{lz.Deflate: 5, lz.Gzip: 5, lz.XZ: 15, lz.Zstd: 4, lz.LZ4: 1},
		repacked: [...]float64{lz.Deflate: 20, lz.Gzip: 20, lz.XZ: 40, lz.Zstd: 10, lz.LZ4: 10},
		coded:    [frame.Sections]float64{frame.References: 1000, frame.Differences: 1000, frame.NewData: 1800, frame.Parses: 1300},
	},
	2: {
		entry: 20e3, output: 1, patched: 4, scanned: 3, searched: 70,
		unpacked: [...]float64{lz.Deflate: 5, lz.Gzip: 5, lz.XZ: 11, lz.Zstd: 4, lz.LZ4: 1},
		repacked: [...]float64{lz.Deflate: 20, lz.Gzip: 20, lz.XZ: 24, lz.Zstd: 7, lz.LZ4: 10},
		coded:    [frame.Sections]float64{frame.References: 1000, frame.Differences: 500, frame.NewData: 700, frame.Parses: 850},
	},
}

// work estimates the time that decoding a frame takes on one core.
func (t tariff) work(entries []frame.Entry, sizes [frame.Sections]int64) time.Duration {
	var ns float64
	for section, size := range sizes {
		ns += t.coded[section] * float64(size)
	}
	for _, e := range entries {
		ns += t.entry + t.output*float64(e.Size())
		if e.Body != nil {
			e.Body.Walk(func(n *recipe.Node) { ns += t.node(n) })
		}
	}
	return time.Duration(ns)
}

func (t tariff) node(n *recipe.Node) (ns float64) {
	switch n.Kind {
	case recipe.Stream:
		ns = t.repacked[n.Family] * float64(n.Plain.Size)
		if !n.Guided() {
			ns += t.searched * float64(n.Plain.Size)
		}
	case recipe.Patch:
		ns = t.patched * float64(n.Size)
	default:
	}
	for _, source := range n.Excerpts {
		ns += t.unpacked[source.Family] * float64(source.Plain)
		if source.Refs > 0 {
			ns += t.scanned * float64(source.Size())
		}
	}
	return ns
}

// demand adds up the work of all frames, and of the longest series of them in
// which each waits for the one before.
func (e *encoder) demand() (d codec.Demand) {
	ends := make([]time.Duration, len(e.frames))
	var least int64
	for i, f := range e.frames {
		for _, need := range f.needs {
			ends[i] = max(ends[i], ends[need])
		}
		ends[i] += f.work
		d.Work, d.SerialWork, least = d.Work+f.work, max(d.SerialWork, ends[i]), max(least, f.least())
	}
	d.Memory = memory.Limit(least)
	return d
}
