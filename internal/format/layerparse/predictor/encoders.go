package predictor

import (
	"slices"

	"github.com/sheaf/sheaf/internal/format/lz"
	"github.com/sheaf/sheaf/internal/format/lz/zstd"
)

// Known returns the profiles of the encoders that may have made a part, in the
// same order for all parts of a family. frame describes the latest zstd frame.
// The list is no part of the format, since a parse spells out its profile.
func Known(part *lz.Part, frame zstd.Frame) []Profile {
	if part.Family == lz.Zstd {
		return zstdProfiles(frame, part.Chained)
	}
	return gzipProfiles
}

var gzipProfiles = slices.Concat(klauspostProfiles(), goProfiles(), zlibProfiles(), zlibNGProfiles(), minizProfiles(), libdeflateProfiles())

const (
	// never is a length that no match has, and all one that no match exceeds.
	never, all = maxDeflate + 1, maxDeflate
	// zlibWindow is short of deflate's by what zlib keeps for looking ahead.
	zlibWindow = deflateWindow - 262
)

// level is what a compression level sets in an encoder with chains.
type level struct{ depth, goodDepth, good, nice, lazy, insert int }

// levels returns p at each of the levels. Where the chains depend on the
// matches that were taken, the finder must go through the history.
func (p Profile) levels(levels ...level) (list []Profile) {
	for _, l := range levels {
		q := p
		q.Depth, q.GoodDepth, q.Good, q.Nice, q.Lazy, q.Insert = l.depth, l.goodDepth, l.good, l.nice, l.lazy, l.insert
		if q.History = deflateWindow; l.insert < all && !q.has(Restarts) {
			q.Flags, q.History = q.Flags|Replays, MaxHistory
		}
		list = append(list, q)
	}
	return list
}

func (p Profile) with(flags int) Profile {
	p.Flags |= flags
	return p
}

// klauspostProfiles are levels 5 and 6, alone and in the blocks of pgzip.
func klauspostProfiles() []Profile {
	alone := Profile{Method: MethodPairs, Flags: Replays, Window: deflateWindow, History: stride, Key: 4, Listed: 64}
	pgzip := alone.with(Restarts)
	pgzip.History = 16 << 10
	return []Profile{pgzip, alone, pgzip.with(Thorough), alone.with(Thorough)}
}

func goProfiles() []Profile {
	bestSpeed := Profile{Method: MethodSingle, Flags: Replays, Window: deflateWindow, History: stride, Key: 4, Listed: 64}
	p := Profile{Method: MethodLazy, Window: deflateWindow, Key: 4, Listed: 64, Least: 4, Far: 4096, Hash: HashGo, HashBits: 17}
	return append([]Profile{bestSpeed}, p.levels(
		level{128, 0, never, 128, 16, all},   // 6
		level{4096, 0, never, 258, 258, all}, // 9
		level{8, 0, never, 16, 0, 5},         // 2
		level{32, 0, never, 32, 0, 6},
		level{16, 0, never, 16, 4, all},
		level{32, 0, never, 32, 16, all},
		level{256, 0, never, 128, 32, all}, // 7
		level{1024, 0, never, 258, 128, all},
	)...)
}

// zlibLazy are zlib's levels 6, 4, 5, 7, 8 and 9.
var zlibLazy = []level{
	{128, 32, 8, 128, 16, all},
	{16, 4, 4, 16, 4, all},
	{32, 8, 8, 32, 16, all},
	{256, 64, 8, 128, 32, all},
	{1024, 256, 32, 258, 128, all},
	{4096, 1024, 32, 258, 258, all},
}

// zlibProfiles also fit GNU gzip and pigz.
func zlibProfiles() []Profile {
	p := Profile{Method: MethodLazy, Flags: SkipsFirst, Window: zlibWindow, Key: 3, Listed: 64, Least: 3, Far: 4096, HashBits: 15}
	greedy, first := p, []level{{4, 0, never, 8, 0, 4}, {8, 0, never, 16, 0, 5}, {32, 0, never, 32, 0, 6}}
	greedy.Far = deflateWindow
	return slices.Concat(p.levels(zlibLazy...), greedy.levels(first...), greedy.with(Restarts).levels(first...))
}

// zlibNGProfiles are those of version 2.2. Before 2.2.2, levels 3 to 6 left
// the longest matches out of the chains.
func zlibNGProfiles() []Profile {
	p := Profile{Method: MethodLazy, Flags: SkipsFirst, Window: zlibWindow, Key: 4, Listed: 64, Least: 4, Far: deflateWindow, Hash: HashZlibNG, HashBits: 16}
	best := p
	best.Key, best.Least, best.Hash, best.HashBits = 3, 3, HashZlib, 15
	return slices.Concat(
		p.with(Absorbs|LinksLast).levels(level{128, 0, never, 128, 0, all}, level{128, 0, never, 128, 0, 256}, level{32, 0, never, 32, 0, all}),
		p.levels(level{1, 0, never, 258, 0, 0}, level{6, 0, never, 16, 0, all}, level{24, 0, never, 32, 0, all}, zlibLazy[3], zlibLazy[4]),
		p.with(LinksLast).levels(level{4, 0, never, 8, 0, 4}),
		best.levels(level{4096, 0, never, 258, 258, all}))
}

// minizProfiles also fit miniz_oxide, the default of Rust's flate2.
func minizProfiles() []Profile {
	p := Profile{Method: MethodLazy, Flags: SkipsFirst | CountsThrees, Window: deflateWindow - maxDeflate, Key: 3, Listed: 64, Least: 3, Far: 8191, HashBits: 15}
	fast := p
	fast.Flags, fast.Window, fast.Hash, fast.HashBits = 0, deflateWindow-2048, HashMiniz, 12
	return slices.Concat(p.levels(
		level{129, 33, 32, 258, 128, all},  // 6
		level{768, 192, 32, 258, 128, all}, // 9
		level{6, 0, never, 258, 0, all},    // 2
		level{33, 0, never, 258, 0, all},
		level{18, 6, 32, 258, 128, all},
		level{33, 9, 32, 258, 128, all},
		level{258, 66, 32, 258, 128, all}, // 7
		level{513, 129, 32, 258, 128, all},
	), fast.levels(level{1, 0, never, 258, 0, 0}))
}

func libdeflateProfiles() []Profile {
	p := Profile{Method: MethodWeighing, Window: deflateWindow - 1, Key: 3, Listed: 64, Least: 3, Far: 8192, Hash: HashLibdeflate, HashBits: 16}
	greedy := p
	greedy.Far = 4096
	return slices.Concat(p.levels(
		level{35, 0, 0, 65, 1, all},   // 6
		level{600, 0, 0, 258, 2, all}, // 9
		level{16, 0, 0, 30, 1, all},   // 5
		level{100, 0, 0, 130, 1, all}, // 7
		level{300, 0, 0, 258, 2, all},
	), greedy.levels(level{6, 0, 0, 10, 0, all}, level{12, 0, 0, 14, 0, all}, level{16, 0, 0, 30, 0, all}))
}

func zstdProfiles(frame zstd.Frame, long bool) []Profile {
	// A frame with a smaller window is short, so the window never limits it.
	base := Profile{Window: min(max(frame.Window, 2<<20), maxWindow), Key: 5, Listed: 32, Least: 5}
	klauspost, third := base, base
	klauspost.Method, klauspost.Window, klauspost.HashBits, klauspost.LongBits = MethodGoDouble, maxWindow-1, 15, 17
	third.Method, third.HashBits, third.LongBits = MethodLibDouble, 16, 17
	// The difference shows too late for a trial. The zstd command adds a
	// checksum, and those who stream through the library seldom do.
	if frame.Bare {
		third.Flags = Wraps
	}
	fourth := third
	fourth.HashBits, fourth.LongBits = 18, 18
	// An index of candidates would take more memory than its few corrections are worth.
	best := Profile{Method: MethodPricing, Window: maxWindow - 1, Least: 4, HashBits: 18, LongBits: 19}
	if long {
		best.LongBits++
	}
	// Version 1.5.7 of libzstd is the thorough one.
	list := []Profile{klauspost, best, third, third.with(Thorough), fourth, fourth.with(Thorough)}
	for _, l := range []struct{ key, least, depth, lazy, repeats int }{
		{5, 4, 8, 0, 1}, {5, 4, 8, 1, 1}, {5, 4, 16, 2, 1}, {4, 4, 32, 2, 3}, {4, 3, 32, 1, 3},
	} {
		p := base
		p.Method, p.Key, p.Least, p.Depth, p.Lazy, p.Repeats = MethodSearching, l.key, l.least, l.depth, l.lazy, l.repeats
		list = append(list, p)
	}
	return list
}
