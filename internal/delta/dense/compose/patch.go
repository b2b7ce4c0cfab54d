package compose

import (
	"context"
	"slices"

	"github.com/sheaf/sheaf/internal/delta/dense/catalog"
	"github.com/sheaf/sheaf/internal/delta/dense/patch"
	"github.com/sheaf/sheaf/internal/delta/dense/recipe"
	"github.com/sheaf/sheaf/internal/delta/dense/refs"
)

const (
	mostSources = 3
	// leastHole is the smallest member that gets a recipe of its own.
	leastHole = 256
	// A source in another frame makes this one wait for it. worthWaiting is how many
	// bytes they must share for that.
	worthWaiting = 32 << 10
	// Unpacking is slow, and modules share a little with hundreds of others. So a second
	// or third source that is compressed is taken only if the bytes that it shares with the
	// new file are at least 1/unpackYield of those that are read and unpacked to load it.
	unpackYield = 16
	// leastUse is the fewest bytes for which a source is named.
	leastUse = 32
)

// sourcesFor chooses the units that u is patched from.
func (w *worker) sourcesFor(u *catalog.Unit, s scope, room int64) []*catalog.Unit {
	n := mostSources
	var inMembers int64
	for _, m := range u.Members {
		inMembers += m.Size
	}
	// The members of an archive find their own sources. What is left resembles
	// only the earlier archive.
	archive := inMembers > u.Size/2
	if archive {
		n = 1
	}
	var units []*catalog.Unit
	for _, choice := range w.catalog.Similar(u, n, min(4*u.Size+128<<10, room/8), func(other *catalog.Unit) bool {
		r, ok := w.reach(other, s.units)
		return ok && r.work() <= mostWork(u) && other.Size <= recipe.MaxSize && (!archive || len(other.Members) > 0)
	}) {
		r, _ := w.reach(choice.Unit, s.units)
		if len(units) > 0 && r.unpacks() && choice.Shared < r.work()/unpackYield {
			continue
		}
		if !w.waits(r) || choice.Shared >= worthWaiting {
			units = append(units, choice.Unit)
		}
	}
	return units
}

// setSources makes units the sources of the patch n, which rebuilds u. It gives
// n the excerpts that load them, starting from the units already at hand.
func (w *worker) setSources(n *recipe.Node, u *catalog.Unit, units []*catalog.Unit, sources []patch.Source, atHand []*catalog.Unit) {
	n.Excerpts = nil
	for i, source := range units {
		r, _ := w.reach(source, atHand)
		v := &r.excerpts[len(r.excerpts)-1]
		w.keepParse(u, source, v)
		// References are scanned for only where a run needs them.
		if v.Source = true; len(sources[i].Layout.Refs) > 0 && slices.ContainsFunc(n.Alignment.Runs, func(r patch.Run) bool { return int(r.Source) == i && !r.Exact }) {
			v.Refs = recipe.Round(len(sources[i].Layout.Refs))
		}
		n.Excerpts, atHand = append(n.Excerpts, r.excerpts...), slices.Concat(atHand, r.units)
	}
}

// patch returns a recipe that patches u, with holes for members that do better on their own.
func (w *worker) patch(ctx context.Context, u *catalog.Unit, data []byte, outer scope, room int64, depth int) (*recipe.Node, error) {
	units, s := w.sourcesFor(u, outer, room), outer
	sources := make([]patch.Source, len(units))
	room -= u.Size
	for i, source := range units {
		r, _ := w.reach(source, s.units)
		var err error
		if s, err = w.load(ctx, s, r); err != nil {
			return nil, err
		}
		sources[i].Data = s.loaded[len(s.loaded)-1].Data
		sources[i].Layout = refs.ScanAll(sources[i].Data)
		room -= r.work()
	}
	n := &recipe.Node{Kind: recipe.Patch, Size: u.Size}
	var holes []patch.Range
	for _, m := range u.Members {
		inner, err := w.hole(ctx, m, data[m.Offset:][:m.Size], units, s, room, depth+1)
		if err != nil {
			return nil, err
		}
		if inner != nil {
			n.Holes = append(n.Holes, recipe.Hole{Offset: m.Offset, Node: inner})
			holes = append(holes, patch.Range{Start: int(m.Offset), End: int(m.Offset + m.Size)})
		}
	}
	var err error
	if n.Alignment, err = patch.Align(ctx, data, sources); err != nil {
		return nil, err
	}
	n.Alignment.Settle(data, holes, sources, u.IsPlain())
	if len(holes) == 0 {
		units, sources = dropUnused(&n.Alignment, units, sources)
	}
	n.Runs = len(n.Alignment.Runs)
	w.setSources(n, u, units, sources, outer.units)
	return n, nil
}

// hole returns the recipe of m, a member of an archive. It returns nil if m is
// better left to the archive's own patch, whose sources are around.
func (w *worker) hole(ctx context.Context, m *catalog.Unit, data []byte, around []*catalog.Unit, s scope, room int64, depth int) (*recipe.Node, error) {
	if m.Size < leastHole && m.Plain == nil || depth > recipe.MaxDepth {
		return nil, nil
	}
	for _, same := range w.firstSame(m) {
		if slices.ContainsFunc(around, func(source *catalog.Unit) bool { return holds(source, same) }) {
			return nil, nil
		}
	}
	n := w.copyOf(m, s)
	if n == nil {
		var err error
		if n, err = w.node(ctx, m, data, s, room+m.Size, depth); err != nil {
			return nil, err
		}
	}
	if n.Memory()-m.Size > room || n.Kind == recipe.Patch && n.Runs == 0 && len(n.Holes) == 0 && m.Size < 16*leastHole {
		return nil, nil
	}
	return n, nil
}

// holds reports whether the bytes of inner are among those of outer.
func holds(outer, inner *catalog.Unit) bool {
	for inner != outer && inner.Parent != nil && !inner.IsPlain() {
		inner = inner.Parent
	}
	return inner == outer
}

// dropUnused removes the sources that give too little to be worth naming.
func dropUnused[T any](alignment *patch.Alignment, names []T, sources []patch.Source) ([]T, []patch.Source) {
	use := make([]int, len(sources))
	for _, r := range alignment.Runs {
		use[r.Source] += int(r.Len)
	}
	kept, index := 0, make([]uint8, len(sources))
	for i := range sources {
		if use[i] >= leastUse {
			names[kept], sources[kept], index[i] = names[i], sources[i], uint8(kept)
			kept++
		}
	}
	alignment.Runs = slices.DeleteFunc(alignment.Runs, func(r patch.Run) bool { return use[r.Source] < leastUse })
	for i := range alignment.Runs {
		alignment.Runs[i].Source = index[alignment.Runs[i].Source]
	}
	return names[:kept], sources[:kept]
}
