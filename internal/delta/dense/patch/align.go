package patch

import (
	"bytes"
	"context"
	"slices"

	"github.com/sheaf/sheaf/internal/delta/dense/refs"
	"github.com/sheaf/sheaf/internal/delta/match"
)

// spanBits is what a run costs, as the matcher counts.
const spanBits = 64

// Align aligns target with sources, and classes its bytes.
func Align(ctx context.Context, target []byte, sources []Source) (Alignment, error) {
	return AlignScanned(ctx, target, refs.ScanAll(target), sources)
}

// AlignScanned is [Align] for a target whose references are known.
func AlignScanned(ctx context.Context, target []byte, layout *refs.Layout, sources []Source) (Alignment, error) {
	alignment := Alignment{Regions: layout.Regions}
	if len(alignment.Regions) == 0 {
		alignment.Regions = classify(target)
	}
	if len(sources) == 0 {
		return alignment, nil
	}
	masked := target
	olds := make([][]byte, len(sources))
	for i, s := range sources {
		olds[i] = s.Layout.Mask(s.Data)
	}
	if slices.ContainsFunc(sources, func(s Source) bool { return len(s.Layout.Refs) > 0 }) {
		masked = layout.Mask(target)
	}
	spans, err := match.Align(ctx, masked, olds, match.Options{SpanBits: spanBits})
	alignment.Runs = make([]Run, len(spans))
	for i, s := range spans {
		alignment.Runs[i] = Run{New: int32(s.Target), Old: int32(s.Offset), Len: int32(s.Len), Source: uint8(s.Source)}
	}
	return alignment, err
}

// Settle sets Exact in the runs whose bytes, outside the holes, equal their
// source's. Runs that lie wholly in holes rebuild nothing and are dropped, unless
// guide is set: then they still tell the parse's coder where the old parse applies.
func (p *Alignment) Settle(target []byte, holes []Range, sources []Source, guide bool) {
	rest, kept := outside{holes}, p.Runs[:0]
	for _, r := range p.Runs {
		used := guide
		r.Exact = true
		for part := range rest.parts(int(r.New), r.End()) {
			cut := r.cut(part)
			used = true
			r.Exact = r.Exact && bytes.Equal(target[part.Start:part.End], sources[r.Source].Data[cut.Old:cut.Old+cut.Len])
		}
		if used {
			kept = append(kept, r)
		}
	}
	p.Runs = kept
}

// classify tells text, noise and other data apart by their byte counts.
func classify(data []byte) []refs.Region {
	const block = 8 << 10
	var regions []refs.Region
	for start := 0; start < len(data); start += block {
		end := min(start+block, len(data))
		class := classOf(data[start:end])
		if last := len(regions) - 1; last >= 0 && regions[last].Class == class {
			regions[last].End = end
		} else {
			regions = append(regions, refs.Region{Start: start, End: end, Class: class})
		}
	}
	return regions
}

func classOf(block []byte) refs.Class {
	var counts [256]int
	for _, b := range block {
		counts[b]++
	}
	control, pairs := 0, 0
	for b, n := range counts {
		if pairs += n * (n - 1); b < '\t' || b > '\r' && b < ' ' {
			control += n
		}
	}
	switch n := len(block); {
	case control*16 < n:
		return refs.Text
	case n >= 256 && pairs*236 < n*(n-1): // in noise, one pair of bytes in 256 is equal
		return refs.Noise
	}
	return refs.Data
}
