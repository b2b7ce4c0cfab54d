package transfer

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/opencontainers/go-digest"
	v1 "github.com/opencontainers/image-spec/specs-go/v1"

	"github.com/sheaf/sheaf/internal/disk"
	"github.com/sheaf/sheaf/internal/image"
	"github.com/sheaf/sheaf/internal/image/registry"
	"github.com/sheaf/sheaf/internal/image/trust/admitted"
	"github.com/sheaf/sheaf/internal/progress"
	"github.com/sheaf/sheaf/internal/store"
)

// A Route is a way to get the layers that the store lacks.
type Route string

// The routes, as JSON spells them.
const (
	RouteNone    Route = "none" // the store lacks no layer
	RouteLayers  Route = "layers"
	RouteDelta   Route = "delta"
	RouteChain   Route = "delta-chain"
	RouteChunked Route = "zstd-chunked"
)

// A Plan is a route and what it costs.
type Plan struct {
	Route Route `json:"route"`
	// Deltas are in the order in which they are applied.
	Deltas        []PlannedDelta `json:"deltas"`
	MissingLayers int            `json:"-"`
	// Download leaves out metadata, and what an earlier run has left.
	Download int64 `json:"download_bytes"`
	// LayerBytes is the size of the missing layers and loose blobs, and Saved
	// how much less than that is downloaded.
	LayerBytes int64 `json:"layer_bytes"`
	Saved      int64 `json:"saved_bytes"`
	ImageBytes int64 `json:"image_bytes"`
	// Disk estimates the space that the pull takes at its peak.
	Disk int64 `json:"disk_bytes"`
	// Estimates compare the routes that were considered, this one among them.
	Estimates []Estimate `json:"estimates"`
	// LinkRate is in bytes a second, or 0 if it was not measured.
	LinkRate int64 `json:"link_rate"`
}

// PlannedDelta is one delta of a route.
type PlannedDelta struct {
	Digest digest.Digest `json:"digest"`
	Format string        `json:"format"`
	Source digest.Digest `json:"source"`
	Target digest.Digest `json:"target"`
}

// A route is a plan that can be carried out.
type route struct {
	Plan
	// take adds the image to the store. If it fails, the planner will not offer
	// the same route again.
	take func(context.Context) error
	work float64 // as in [Estimate]
}

// A planner knows what the store lacks of one image, and the ways to get it.
type planner struct {
	store *store.Store
	// admitted is img as the store accepts it.
	admitted admitted.Image
	img      *image.Image
	opts     PullOptions

	records []store.Record
	workload

	badDeltas map[digest.Digest]bool
	memory    memoryCheck
	chunks    *chunkPlans // read when they might pay
	// drops free what routes have kept for a later run to resume.
	drops  []func()
	stored store.Added
}

func newPlanner(ctx context.Context, s *store.Store, passed admitted.Image, remote *registry.Remote, opts PullOptions) (p *planner, err error) {
	img := passed.Image()
	p = &planner{store: s, admitted: passed, img: img, opts: opts, badDeltas: map[digest.Digest]bool{}, memory: newMemoryCheck(s.Scratch(), remote)}
	p.workload = workload{remote: remote, scratch: s.Scratch(), restores: opts.Exact || opts.Restores}
	if p.records, err = s.Records(); err != nil {
		return nil, err
	}
	p.layers = slices.DeleteFunc(img.DistinctLayers(), func(l image.Layer) bool {
		return s.HasLayer(l.DiffID) && !slices.Contains(opts.Add.Repair, l.DiffID)
	})
	_, p.loose = s.Missing(img)
	for i, blob := range p.loose {
		if p.loose[i].Size = 0; p.remote != nil {
			if p.loose[i].Size, err = p.remote.Size(ctx, blob); err != nil {
				return nil, fmt.Errorf("loose blob: %w", err)
			}
		}
	}
	return p, nil
}

func (p *planner) changes() bool {
	i := slices.IndexFunc(p.records, func(r store.Record) bool { return r.Digest() == p.img.Digest() })
	return i < 0 || len(p.layers)+len(p.loose) > 0 ||
		slices.ContainsFunc(p.opts.Add.Names, func(name string) bool { return !slices.Contains(p.records[i].Names, name) })
}

// run takes the cheapest route that works. Whole layers are the last resort.
func (p *planner) run(ctx context.Context, result *Pulled) error {
	for {
		r, err := p.cheapest(ctx)
		if err != nil {
			return err
		}
		result.Plan = r.Plan
		if err := p.checkSpace(r.Plan); err != nil && !p.opts.DryRun {
			return err
		} else if err != nil {
			progress.Warnf(ctx, "%v", err)
		}
		if p.opts.DryRun {
			return nil
		}
		if err = r.take(ctx); err == nil || disk.IsFull(err) {
			for _, drop := range p.drops {
				drop()
			}
		}
		if err == nil || ctx.Err() != nil || r.Route == RouteLayers || r.Route == RouteNone {
			return err
		}
		progress.Warnf(ctx, "the %s route failed, so trying the next: %v", r.Route, err)
		result.Abandoned = append(result.Abandoned, Abandoned{r.Route, err.Error()})
	}
}

func (p *planner) byLayers() route {
	r := route{Plan: Plan{Route: RouteNone}, take: func(ctx context.Context) error { return p.add(ctx, p.img.Source) }}
	if len(p.layers)+len(p.loose) == 0 {
		return r
	}
	r.Route, r.Download = RouteLayers, p.remaining(p.loose...)
	r.work = p.layerWork(storeWork + unpackWork)
	for _, l := range p.layers {
		r.Download += p.remaining(l.Descriptor)
	}
	if r.Disk = unpackedSize(p.layers); p.remote != nil || p.opts.Add.KeepBlobs {
		r.Disk += r.Download
	}
	return r
}

// add stores the image with its layers from src.
func (p *planner) add(ctx context.Context, src image.Source) (err error) {
	p.stored, err = p.store.Add(ctx, p.admitted.From(src), p.opts.Add)
	return err
}

// remaining is how much of the blobs no earlier run has downloaded.
func (p *planner) remaining(blobs ...v1.Descriptor) (n int64) {
	for _, blob := range blobs {
		if n += blob.Size; p.remote != nil {
			n -= max(p.store.Downloads().Held(blob), p.store.Payloads().Held(blob))
		}
	}
	return n
}

func totalSize(blobs []v1.Descriptor) (n int64) {
	for _, blob := range blobs {
		n += blob.Size
	}
	return n
}

// unpackedSize guesses what layers add to the pool. No manifest tells; system
// images grow about two and a half times when unpacked.
func unpackedSize(layers []image.Layer) (n int64) {
	for _, l := range layers {
		if n += l.Size; l.Digest != l.DiffID {
			n += l.Size * 3 / 2
		}
	}
	return n
}

// ErrEstimate marks a lack of space that is only foreseen.
var ErrEstimate = errors.New("that is an estimate")

// checkSpace refuses a download that is unlikely to fit. A local source costs
// nothing to read again and may share its extents, so it is simply tried.
func (p *planner) checkSpace(plan Plan) error {
	if p.remote == nil || p.opts.SkipSpaceCheck || plan.Disk == 0 {
		return nil
	}
	if err := p.store.Scratch().Guard().Need(plan.Disk); err != nil {
		return fmt.Errorf("%w (%w)", err, ErrEstimate)
	}
	return nil
}
