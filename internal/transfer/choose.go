package transfer

import (
	"cmp"
	"context"
	"slices"

	"github.com/sheaf/sheaf/internal/image"
	"github.com/sheaf/sheaf/internal/progress"
)

// cheapest chooses the route with the fewest bytes or, if that is preferred and
// the link can be measured, the one that should take least time.
func (p *planner) cheapest(ctx context.Context) (route, error) {
	routes := p.routes(ctx)
	cost := func(r route) float64 { return float64(r.Download) }
	if p.linkRate > 0 {
		cost = func(r route) float64 { return p.total(r.Route, r.Download, r.work) }
	}
	best := slices.MinFunc(routes, func(a, b route) int { return cmp.Compare(cost(a), cost(b)) })
	best.MissingLayers, best.ImageBytes = len(p.layers), p.img.Size()
	best.LayerBytes = image.TotalSize(p.layers) + totalSize(p.loose)
	best.Saved = max(best.LayerBytes-best.Download, 0)
	best.Deltas, best.LinkRate = append([]PlannedDelta{}, best.Deltas...), int64(p.linkRate)
	for _, r := range routes {
		estimate := Estimate{Route: r.Route, Deltas: append([]PlannedDelta{}, r.Deltas...), Download: r.Download, Work: r.work}
		if p.linkRate > 0 {
			estimate.Total = cost(r)
		}
		best.Estimates = append(best.Estimates, estimate)
	}
	return best, context.Cause(ctx)
}

// routes lists whole layers, and then the routes that may be better.
func (p *planner) routes(ctx context.Context) []route {
	layers := p.byLayers()
	routes := []route{layers}
	// A repair trusts nothing in the store, and the short cuts all draw on it.
	if p.remote == nil || layers.Download == 0 || len(p.records) == 0 || p.opts.LayersOnly || len(p.opts.Add.Repair) > 0 {
		return routes
	}
	fewest := layers.Download
	offer := func(r route, found bool) {
		switch {
		case !found || slices.ContainsFunc(routes, func(other route) bool { return other.Route == r.Route && slices.Equal(other.Deltas, r.Deltas) }):
		case p.checkSpace(r.Plan) != nil && p.checkSpace(layers.Plan) == nil:
			progress.Warnf(ctx, "the %s route is smaller, but needs about %s of disk", r.Route, progress.Bytes(r.Disk))
		default:
			routes, fewest = append(routes, r), min(fewest, r.Download)
		}
	}
	smallest, anyDelta := p.byDeltas(ctx, fewest)
	offer(smallest, anyDelta)
	if !p.opts.PreferTime {
		offer(p.byChunks(ctx, fewest))
		return routes
	}
	offer(p.byChunks(ctx, layers.Download))
	if p.linkRate == 0 && (anyDelta || len(routes) > 1) {
		if err := p.measureLink(ctx); err != nil && ctx.Err() == nil {
			progress.Warnf(ctx, "taking the fewest bytes: %v", err)
		}
	}
	if anyDelta && p.linkRate > 0 {
		offer(p.byFastestDeltas(ctx, p.total(layers.Route, layers.Download, layers.work)))
	}
	return routes
}
