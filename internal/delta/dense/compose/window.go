package compose

import (
	"cmp"
	"context"
	"fmt"
	"math"
	"slices"

	"github.com/sheaf/sheaf/internal/delta/dense/frame"
	"github.com/sheaf/sheaf/internal/delta/dense/patch"
	"github.com/sheaf/sheaf/internal/delta/dense/recipe"
	"github.com/sheaf/sheaf/internal/delta/dense/refs"
	"github.com/sheaf/sheaf/internal/delta/match"
)

// window returns a recipe that always fits: a patch from as much of the old
// version as there is room for, with nothing opened.
func (w *worker) window(ctx context.Context, next piece) (*recipe.Node, error) {
	data, err := w.read(next)
	if err != nil {
		return nil, err
	}
	n := &recipe.Node{Kind: recipe.Patch, Size: next.size}
	var sources []patch.Source
	if next.size >= 4*leastHole {
		if n.Excerpts, sources, err = w.windowSources(ctx, next, data); err != nil {
			return nil, err
		}
	}
	if s := &w.survey; len(sources) > 0 && s.oldOutline != nil && next.size >= recipe.LeastWindow {
		n.Window = &recipe.Window{Offset: next.offset, OldSize: s.oldSize, Sum: s.oldOutline.Sum}
		for i := range sources {
			sources[i].Layout = scanPart(s.oldOutline, sources[i].Data, n.Excerpts[i].Offset)
			n.Excerpts[i].Refs = recipe.Round(len(sources[i].Layout.Refs))
		}
		n.Alignment, err = patch.AlignScanned(ctx, data, scanPart(s.newOutline, data, next.offset), sources)
	} else {
		n.Alignment, err = patch.Align(ctx, data, sources)
	}
	if err != nil {
		return nil, err
	}
	n.Alignment.Settle(data, nil, sources, false)
	n.Excerpts, _ = dropUnused(&n.Alignment, n.Excerpts, sources)
	n.Runs = len(n.Alignment.Runs)
	if len(n.Excerpts) == 0 || !w.fits(next, n) {
		// References take memory too, and the runs are worth more.
		n.Window = nil
		for i := range n.Excerpts {
			n.Excerpts[i].Refs = 0
		}
	}
	if !w.fits(next, n) {
		n.Excerpts, n.Runs, n.Alignment.Runs = nil, 0, nil
	}
	return n, nil
}

func scanPart(o *refs.Outline, data []byte, offset int64) *refs.Layout {
	return o.Scan(nil, data, int(offset), len(data)/16, math.MaxInt)
}

// mostWindowSources is how much of the old version a window draws on from
// version 2 on. With more, only one window at a time would fit in memory.
const mostWindowSources = 64 << 20

// windowSources returns the parts of the old version that a window resembles most.
func (w *worker) windowSources(ctx context.Context, next piece, data []byte) (excerpts []recipe.Excerpt, sources []patch.Source, err error) {
	if err := w.surveyFor(ctx, next.unit); err != nil || w.survey.Survey == nil {
		return nil, nil, err
	}
	s := &w.survey
	spans, err := s.Align(ctx, data, next.offset)
	if err != nil {
		return nil, nil, err
	}
	size := min((w.room-next.size)/2, 16*next.size)
	if w.version > 1 {
		size = min(size, mostWindowSources)
	}
	for _, e := range extents(spans, size) {
		if w.version > 1 && e.used < (e.end-e.start)/leastUsedPart {
			continue
		}
		old := make([]byte, e.end-e.start)
		if err := frame.ReadFull(s.file, old, s.offset+e.start); err != nil {
			return nil, nil, fmt.Errorf("read old file %q: %w", s.path, err)
		}
		excerpts = append(excerpts, recipe.Excerpt{Path: s.path, Offset: s.offset + e.start, Len: e.end - e.start, Sum: frame.Sum(0, old), Source: true})
		sources = append(sources, patch.Source{Data: old, Layout: &refs.Layout{}})
	}
	return excerpts, sources, nil
}

// An extent of which less than one part in leastUsedPart is used is not worth reading.
const leastUsedPart = 256

// An extent is a range of a source, of which spans use some bytes.
type extent struct{ start, end, used int64 }

// extents returns the most used ranges of the spans' source, of size bytes in all.
func extents(spans []match.Span, size int64) []extent {
	slices.SortStableFunc(spans, func(a, b match.Span) int { return cmp.Compare(a.Offset, b.Offset) })
	var all []extent
	for _, s := range spans {
		last := len(all) - 1
		if last >= 0 && s.Offset <= all[last].end+size/64 && s.Offset+s.Len-all[last].start <= size/8 {
			all[last].end, all[last].used = max(all[last].end, s.Offset+s.Len), all[last].used+s.Len
		} else {
			all = append(all, extent{s.Offset, s.Offset + s.Len, s.Len})
		}
	}
	slices.SortStableFunc(all, func(a, b extent) int { return cmp.Compare(b.used, a.used) })
	chosen := all[:0]
	for _, e := range all {
		if len(chosen) < recipe.MaxExcerpts && e.end-e.start <= size {
			chosen, size = append(chosen, e), size-(e.end-e.start)
		}
	}
	return chosen
}
