package chunked

import (
	"cmp"
	"io"
	"slices"
)

const (
	// minGap is the least that a request of its own must save. Below it, the
	// headers and the round trip cost more than the bytes in between.
	minGap = 2 << 10
	// maxRanges bounds the requests for one layer. Each asks for one range,
	// because object stores and CDNs do not serve several at once.
	maxRanges = 256
)

// An Opener reads a file that is held already.
type Opener func() (io.ReadCloser, error)

// A Plan says where each file of a layer will come from.
type Plan struct {
	// Ranges cover the frames of every file that is not held, in order.
	Ranges []Range
	toc    *TOC
	held   []Opener // by file; nil for one to fetch
}

// Plan asks find for each file, and merges the ranges of those for which it
// returns nil.
func (t *TOC) Plan(find func(File) Opener) Plan {
	p := Plan{toc: t, held: make([]Opener, len(t.Files))}
	var missing []Range
	for i, f := range t.Files {
		if p.held[i] = find(f); p.held[i] == nil {
			missing = append(missing, f.Frames)
		}
	}
	p.Ranges = merge(missing)
	return p
}

// Download returns the bytes that Assemble will fetch.
func (p Plan) Download() int64 {
	total := p.toc.framing.Length
	for _, r := range p.Ranges {
		total += r.Length
	}
	return total
}

// merge joins ordered ranges across all but the widest gaps.
func merge(ranges []Range) []Range {
	if len(ranges) == 0 {
		return nil
	}
	gapBefore := func(i int) int64 { return ranges[i].Offset - ranges[i-1].end() }
	var starts []int
	for i := 1; i < len(ranges); i++ {
		if gapBefore(i) >= minGap {
			starts = append(starts, i)
		}
	}
	slices.SortStableFunc(starts, func(a, b int) int { return cmp.Compare(gapBefore(b), gapBefore(a)) })
	starts = append(starts[:min(len(starts), maxRanges-1)], len(ranges))
	slices.Sort(starts)
	merged := make([]Range, len(starts))
	first := 0
	for i, next := range starts {
		merged[i] = Range{ranges[first].Offset, ranges[next-1].end() - ranges[first].Offset}
		first = next
	}
	return merged
}
