package match

import (
	"context"
	"encoding/binary"
	"fmt"
	"math/bits"
	"sort"
)

// MaxIndexed is the most source bytes that one [Index] takes.
const MaxIndexed = 1<<32 - 1

const (
	seedLen = 8
	// checkEvery is how many bytes of work pass between looks at the context.
	checkEvery = 1 << 18
)

// An Index finds seeds in a set of sources. It keeps the sources, and beside
// them at most 6 bytes per source byte up to 1 MiB, 3 up to 8 MiB, 1.5 up to
// 64 MiB and 0.75 beyond. It is safe for concurrent use.
type Index struct {
	sources [][]byte
	starts  []uint32 // where each source begins, were they laid end to end
	// Seeds are sampled by content, not by position, so that the search can
	// tell without touching memory which of the target's are worth looking up.
	sampleMask uint64
	shift      uint
	buckets    []uint32 // bucket b is places[buckets[b]:buckets[b+1]]
	places     []uint32 // ascending within a bucket
}

// NewIndex indexes sources, which must not change while it is in use.
func NewIndex(ctx context.Context, sources [][]byte) (*Index, error) {
	x := &Index{sources: sources, starts: make([]uint32, len(sources))}
	var total int64
	for i, source := range sources {
		x.starts[i] = uint32(total)
		if total += int64(len(source)); total > MaxIndexed {
			return nil, fmt.Errorf("index sources: more than %d bytes", int64(MaxIndexed))
		}
	}
	sparseness := sparsenessFor(total)
	x.sampleMask = (1<<sparseness - 1) << 24
	width := max(bits.Len64(uint64(total)>>sparseness>>2), 4)
	x.shift = uint(64 - width)

	// A counting sort. Counts go two slots up, so that after the second pass
	// has advanced each cursor, the slots hold the buckets' starts.
	cursors := make([]uint32, 1<<width+2)
	err := x.eachSeed(ctx, func(seeds []seed) {
		for _, s := range seeds {
			cursors[s.bucket+2]++
		}
	})
	if err != nil {
		return nil, err
	}
	for i := 2; i < len(cursors); i++ {
		cursors[i] += cursors[i-1]
	}
	places := make([]uint32, cursors[len(cursors)-1])
	err = x.eachSeed(ctx, func(seeds []seed) {
		for _, s := range seeds {
			places[cursors[s.bucket+1]] = s.place
			cursors[s.bucket+1]++
		}
	})
	x.buckets, x.places = cursors, places
	return x, err
}

// sparsenessFor returns n such that one seed in 2^n is indexed.
func sparsenessFor(total int64) uint {
	switch {
	case total <= 1<<20:
		return 0
	case total <= 8<<20:
		return 1
	case total <= 64<<20:
		return 2
	}
	return 3
}

type seed struct{ bucket, place uint32 }

// eachSeed hands out the sampled seeds in order. Batches keep the hashing free
// of branches and let the cache misses of the table overlap.
func (x *Index) eachSeed(ctx context.Context, visit func([]seed)) error {
	const batchLen = 1024
	var batch [batchLen]seed
	for i, source := range x.sources {
		var previous uint64
		for from := 0; from+seedLen <= len(source); from += batchLen {
			if from%checkEvery == 0 && ctx.Err() != nil {
				return ctx.Err()
			}
			piece := source[from:min(from+batchLen+seedLen-1, len(source))]
			place, n := x.starts[i]+uint32(from), 0
			for ; len(piece) >= seedLen; piece, place = piece[1:], place+1 {
				h := hashSeed(load(piece))
				batch[n%batchLen] = seed{uint32(h >> (x.shift & 63)), place}
				// A run of one byte counts once.
				n += count(h&x.sampleMask == 0) & count(h != previous)
				previous = h
			}
			visit(batch[:n])
		}
	}
	return nil
}

// near returns up to limit places that may hold the seed with hash h: those
// closest to place.
func (x *Index) near(h uint64, place uint32, limit int) []uint32 {
	b := h >> x.shift
	places := x.places[x.buckets[b]:x.buckets[b+1]]
	if len(places) <= limit {
		return places
	}
	lo, hi := 0, len(places)
	for lo < hi {
		if mid := (lo + hi) / 2; places[mid] < place {
			lo = mid + 1
		} else {
			hi = mid
		}
	}
	from := min(max(lo-limit/2, 0), len(places)-limit)
	return places[from : from+limit]
}

// locate turns a place into a source and an offset in it.
func (x *Index) locate(place uint32) (source, offset int) {
	if int(place) < len(x.sources[0]) {
		return 0, int(place)
	}
	source = sort.Search(len(x.starts), func(i int) bool { return x.starts[i] > place }) - 1
	return source, int(place - x.starts[source])
}

func load(b []byte) uint64 { return binary.LittleEndian.Uint64(b) }

func hashSeed(v uint64) uint64 { return (v ^ v>>29 + 1) * 0x9e3779b97f4a7c15 }

func count(b bool) int {
	if b {
		return 1
	}
	return 0
}
