package predictor

import "github.com/sheaf/sheaf/internal/format/lz"

// Known returns the profiles of the encoders of a family, the commonest first.
// The list is no part of the format, since a parse spells out its profile.
// window is the greatest distance that a zstd frame allows itself.
func Known(family lz.Family, window int) []Profile {
	if family == lz.Zstd {
		return zstdProfiles(window)
	}
	return gzipProfiles
}

// effort is what a compression level sets in the descendants of zlib.
type effort struct{ good, lazy, nice, depth, insert int }

func (e effort) of(p Profile) Profile {
	p.Good, p.Lazy, p.Nice, p.Depth, p.Insert = e.good, e.lazy, e.nice, e.depth, e.insert
	return p
}

const never = maxDeflate + 1

// lazyLevels are levels 6, 9, 5, 4, 7 and 8 of zlib and of Go.
var lazyLevels = []effort{
	{8, 16, 128, 128, maxDeflate},
	{32, 258, 258, 4096, maxDeflate},
	{8, 16, 32, 32, maxDeflate},
	{4, 4, 16, 16, maxDeflate},
	{8, 32, 128, 256, maxDeflate},
	{32, 128, 258, 1024, maxDeflate},
}

var gzipProfiles = func() []Profile {
	base := Profile{Window: deflateWindow, History: deflateWindow, Key: 4, Listed: 64}
	fast := base
	fast.Method, fast.Flags, fast.History = MethodPairs, Replays, stride
	pgzip, bestSpeed := fast, fast
	pgzip.Flags, pgzip.History = Replays|Restarts, 16<<10
	bestSpeed.Method = MethodSingle
	list := []Profile{pgzip, fast, bestSpeed}

	golang, zlib := base, base
	golang.Method, golang.Hash, golang.HashBits, golang.Least, golang.Far = MethodLazy, HashGo, 17, 4, 4096
	zlib.Method, zlib.Hash, zlib.HashBits, zlib.Least, zlib.Far = MethodLazy, HashZlib, 15, 3, 4096
	zlib.Flags, zlib.Window, zlib.Key = SkipsFirst, deflateWindow-262, 3
	for _, e := range lazyLevels {
		list = append(list, e.of(zlib))
		e.good = never
		list = append(list, e.of(golang))
	}
	golang.Flags, golang.History = Replays, stride
	for _, e := range []effort{{never, 0, 16, 8, 5}, {never, 0, 32, 32, 6}} {
		list = append(list, e.of(golang))
	}
	zlib.Far = deflateWindow
	pigz := zlib
	pigz.Flags |= Restarts
	zlib.Flags, zlib.History = zlib.Flags|Replays, stride
	for _, e := range []effort{{never, 0, 8, 4, 4}, {never, 0, 16, 8, 5}, {never, 0, 32, 32, 6}} {
		list = append(list, e.of(zlib), e.of(pigz))
	}
	return list
}()

func zstdProfiles(window int) []Profile {
	return []Profile{{Method: MethodDouble, Window: maxWindow - 1, Key: 5, Listed: 32}}
}
