package transfer

import (
	"context"
	"fmt"
	"slices"

	"github.com/opencontainers/go-digest"
	v1 "github.com/opencontainers/image-spec/specs-go/v1"

	"github.com/sheaf/sheaf/internal/delta"
	"github.com/sheaf/sheaf/internal/image"
	"github.com/sheaf/sheaf/internal/image/registry"
	"github.com/sheaf/sheaf/internal/progress"
	"github.com/sheaf/sheaf/internal/store"
)

// maxBadDeltas bounds what a repository full of bad deltas can waste.
const maxBadDeltas = 4

// byDeltas finds the delta or chain with the fewest bytes, if they are under limit.
func (p *planner) byDeltas(ctx context.Context, limit int64) (route, bool) {
	if len(p.badDeltas) >= maxBadDeltas {
		return route{}, false
	}
	s, seen := p.search(ctx)
	best, err := p.memory.cheapest(ctx, s, p.img.Digest(), limit)
	switch {
	case ctx.Err() != nil:
		return route{}, false
	case err != nil:
		progress.Warnf(ctx, "look for deltas: %v", err)
	case *seen == 0 && p.holdsAnotherVersion():
		progress.Infof(ctx, "no delta is published for %s", image.Short(p.img.Digest()))
	case *seen > 0 && best == nil && len(p.badDeltas)+len(p.memory.tooLarge) == 0:
		progress.Infof(ctx, "no published delta saves bytes from an image in the store")
	}
	return p.byHops(best), best != nil
}

// byFastestDeltas finds the delta or chain that takes least time, if that is
// under limit, in seconds.
func (p *planner) byFastestDeltas(ctx context.Context, limit float64) (route, bool) {
	s, _ := p.search(ctx)
	cost := p.fastest(&s, limit)
	best, err := p.memory.cheapest(ctx, s, p.img.Digest(), cost)
	if err != nil && ctx.Err() == nil {
		progress.Warnf(ctx, "look for faster deltas: %v", err)
	}
	return p.byHops(best), best != nil
}

// search looks for the fewest bytes. seen counts the deltas that it has met.
func (p *planner) search(ctx context.Context) (s search, seen *int) {
	seen = new(int)
	return search{
		deltasTo: func(target digest.Digest) ([]*delta.Manifest, error) {
			deltas, err := publishedDeltas(ctx, p.remote, p.img.Digest(), target)
			*seen += len(deltas)
			return slices.DeleteFunc(deltas, func(m *delta.Manifest) bool { return p.badDeltas[m.Descriptor.Digest] }), err
		},
		holds: func(id digest.Digest) bool { return p.heldAs(id) >= 0 },
		price: p.price,
	}, seen
}

// byHops is the route through a chain.
func (p *planner) byHops(hops []hop) route {
	r := route{Plan: Plan{Route: RouteDelta}, work: p.restoring(), take: func(ctx context.Context) error {
		blamed, err := p.applyChain(ctx, hops)
		if err != nil {
			p.badDeltas[blamed.Descriptor.Digest] = true
			return fmt.Errorf("delta %s: %w", image.Short(blamed.Descriptor.Digest), err)
		}
		return nil
	}}
	if len(hops) > 1 {
		r.Route = RouteChain
	}
	for _, h := range hops {
		_, download := p.price(h.Manifest)
		r.Download, r.work = r.Download+download, r.work+p.deltaWork(h.Manifest)
		r.Deltas = append(r.Deltas, PlannedDelta{h.Descriptor.Digest, h.Format.Name, h.Source, h.Target})
	}
	// Each version on the way is taken to change as much as the whole way does.
	r.Disk = r.Download + totalSize(p.loose) + int64(len(hops))*unpackedSize(p.layers)
	return r
}

// heldAs returns the index of a record with that image ID, or -1.
func (p *planner) heldAs(id digest.Digest) int {
	return slices.IndexFunc(p.records, func(r store.Record) bool { return id != "" && r.ID() == id && r.Digest() != p.img.Digest() })
}

func (p *planner) holdsAnotherVersion() bool {
	return slices.ContainsFunc(p.records, func(r store.Record) bool {
		name, err := registry.ParseName(r.Origin())
		return err == nil && name.Name() == p.remote.Name.Name()
	})
}

// price lists the payloads to fetch of a delta. Of the last in a chain, those
// are only the ones for what the store lacks.
func (p *planner) price(m *delta.Manifest) ([]v1.Descriptor, int64) {
	if m.Target != p.img.Digest() {
		all := m.Payloads(func(digest.Digest) bool { return true })
		return all, m.Size() - m.Descriptor.Size - totalSize(all) + p.remaining(all...)
	}
	payloads := m.Payloads(p.lacks)
	return payloads, p.remaining(payloads...)
}

// lacks reports whether a blob of the image has to be fetched or rebuilt.
func (p *planner) lacks(blob digest.Digest) bool {
	return slices.ContainsFunc(p.loose, func(d v1.Descriptor) bool { return d.Digest == blob }) ||
		slices.ContainsFunc(p.img.Layers, func(l image.Layer) bool { return l.Digest == blob && !p.store.HasLayer(l.DiffID) })
}

// applyChain rebuilds the image through hops and adds it to the store. If it
// fails, it returns the hop at which it did.
func (p *planner) applyChain(ctx context.Context, hops []hop) (hop, error) {
	base, err := p.store.Load(ctx, p.records[p.heldAs(hops[0].SourceID)])
	if err != nil {
		return hops[0], err
	}
	queued, whole := splitPayloads(p.img, hops)
	queue := p.store.Payloads().Queue(ctx, progress.Count(len(hops), "delta"), p.remote.Source(), queued)
	defer queue.Close()
	p.drops = append(p.drops, queue.Drop)
	deltas, failed, err := loadChain(ctx, p.img, hops, queue)
	if err != nil {
		return failed, err
	}
	queue.Start()
	last := len(hops) - 1
	for i, d := range deltas {
		if base, err = d.Apply(ctx, delta.Base{Image: base}, p.store.Scratch()); err != nil {
			return hops[i], err
		}
		defer base.Close()
		if i < last {
			if base, err = unpackVersion(ctx, p.store, base); err != nil {
				return hops[i], err
			}
		}
	}
	return hops[last], p.add(ctx, p.routeSource(base.Source, whole))
}
