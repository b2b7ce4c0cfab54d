package transfer

import (
	"context"
	"errors"
	"io"
	"slices"

	"github.com/opencontainers/go-digest"
	v1 "github.com/opencontainers/image-spec/specs-go/v1"

	"github.com/sheaf/sheaf/internal/delta"
	"github.com/sheaf/sheaf/internal/download"
	"github.com/sheaf/sheaf/internal/image"
	"github.com/sheaf/sheaf/internal/image/registry"
	"github.com/sheaf/sheaf/internal/progress"
)

// RebuildOptions say what Rebuild works with.
type RebuildOptions struct {
	// OpenBase opens the old image of a delta, or fails if that is not at hand.
	OpenBase func(context.Context, *delta.Manifest) (delta.Base, error)
	// Parses are the image's. A layer without one is not worth rebuilding.
	Parses Parses
	// Payloads takes the downloads, and its Scratch the versions on the way.
	Payloads download.Dir
	// PreferTime takes the fastest chain, and none if the layers would come sooner.
	PreferTime bool
}

// A Rebuilding gives the tar streams of the layers that a chain of deltas makes.
// Close it after use.
type Rebuilding struct {
	Route Route
	// Download is the size of the deltas.
	Download int64
	// Layers are those that Source has the tar streams of.
	Layers []image.Layer
	Source image.Source

	closers []io.Closer
}

// Rebuild is a pull without a store. It applies the cheapest chain of deltas that
// leads to img from an image in some other storage. It returns nil if none saves
// bytes over the layers that it would make.
func Rebuild(ctx context.Context, img *image.Image, remote *registry.Remote, opts RebuildOptions) (*Rebuilding, error) {
	r := &Rebuilding{Route: RouteDelta}
	hops, base, err := r.findChain(ctx, img, remote, opts)
	if err == nil && hops != nil {
		err = r.apply(ctx, img, remote, hops, base, opts)
	}
	if err != nil || r.Layers == nil {
		return nil, errors.Join(err, r.Close())
	}
	return r, nil
}

// Gives reports whether a layer is among r.Layers.
func (r *Rebuilding) Gives(l image.Layer) bool {
	return slices.ContainsFunc(r.Layers, func(own image.Layer) bool { return own.Digest == l.Digest })
}

// Close lets go of the old image, and stops the downloads.
func (r *Rebuilding) Close() (err error) {
	for _, c := range slices.Backward(r.closers) {
		err = errors.Join(err, c.Close())
	}
	return err
}

func (r *Rebuilding) findChain(ctx context.Context, img *image.Image, remote *registry.Remote, opts RebuildOptions) ([]hop, delta.Base, error) {
	bases, tried := map[digest.Digest]delta.Base{}, map[[2]digest.Digest]bool{}
	s := search{
		deltasTo: func(target digest.Digest) ([]*delta.Manifest, error) {
			deltas, err := publishedDeltas(ctx, remote, img.Digest(), target)
			for _, m := range deltas {
				source := [2]digest.Digest{m.Source, m.SourceID}
				if _, held := bases[m.SourceID]; held || tried[source] || m.SourceID == "" {
					continue
				}
				tried[source] = true
				if base, err := opts.OpenBase(ctx, m); err == nil {
					bases[m.SourceID], r.closers = base, append(r.closers, base)
				} else {
					progress.Debugf(ctx, "%v", err)
				}
			}
			return deltas, err
		},
		holds: func(id digest.Digest) bool {
			_, held := bases[id]
			return held
		},
		price: func(m *delta.Manifest) ([]v1.Descriptor, int64) {
			payloads := m.Payloads(func(digest.Digest) bool { return true })
			return payloads, totalSize(payloads)
		},
	}
	fits := newMemoryCheck(opts.Payloads.Scratch, remote)
	hops, err := fits.cheapest(ctx, s, img.Digest(), img.Size())
	if len(hops) > 0 && opts.PreferTime {
		w := workload{remote: remote, scratch: opts.Payloads.Scratch, layers: changedBy(img, hops), restores: true}
		if failure := w.measureLink(ctx); failure != nil {
			progress.Warnf(ctx, "taking the fewest bytes: %v", failure)
		} else {
			limit := w.fastest(&s, float64(image.TotalSize(w.layers))/w.linkRate)
			if hops, err = fits.cheapest(ctx, s, img.Digest(), limit); len(hops) == 0 && err == nil {
				err = ErrLayersAreFaster
			}
		}
	}
	if len(hops) == 0 {
		return nil, delta.Base{}, err
	}
	return hops, bases[hops[0].SourceID], nil
}

// ErrLayersAreFaster says that a chain of deltas was passed over, as it would take longer.
var ErrLayersAreFaster = errors.New("the layers should come sooner than by a delta")

// changedBy lists the layers of img that the first image of a chain lacks.
func changedBy(img *image.Image, hops []hop) []image.Layer {
	return slices.DeleteFunc(img.DistinctBlobs(), func(l image.Layer) bool {
		return !slices.ContainsFunc(hops, func(h hop) bool {
			return len(h.Payloads(func(blob digest.Digest) bool { return blob == l.Digest })) > 0
		})
	})
}

func (r *Rebuilding) apply(ctx context.Context, img *image.Image, remote *registry.Remote, hops []hop, base delta.Base, opts RebuildOptions) error {
	queued, whole := splitPayloads(img, hops)
	queue := opts.Payloads.Queue(ctx, progress.Count(len(hops), "delta"), remote.Source(), queued)
	r.closers = append(r.closers, queue)
	deltas, _, err := loadChain(ctx, img, hops, queue)
	if err != nil {
		return err
	}
	layers := slices.DeleteFunc(img.DistinctBlobs(), func(l image.Layer) bool {
		return whole[l.Digest] || opts.Parses.Cost(l) == l.Size || !slices.ContainsFunc(deltas, func(d *delta.Delta) bool { return d.Carries(l) })
	})
	if r.Download = totalSize(queued); r.Download+opts.Parses.totalCost(layers) >= image.TotalSize(layers) {
		return nil
	}
	queue.Start()
	for i, d := range deltas {
		applied, err := d.Apply(ctx, base, opts.Payloads.Scratch)
		if err != nil {
			return err
		}
		r.Source, r.closers = applied.Source, append(r.closers, applied)
		if i < len(deltas)-1 {
			r.Route = RouteChain
			if base, err = d.Next(ctx, base, applied, opts.Payloads.Scratch); err != nil {
				return err
			}
		}
	}
	r.Layers = layers
	return nil
}
