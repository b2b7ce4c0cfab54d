package transfer

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/sheaf/sheaf/internal/image"
	"github.com/sheaf/sheaf/internal/image/registry"
	"github.com/sheaf/sheaf/internal/progress"
	"github.com/sheaf/sheaf/internal/store"
)

// An exactness is the part of a pull that follows the route: getting the blobs
// of the layers, or their parses, where the store has only the tar streams.
type exactness struct {
	store  *store.Store
	img    *image.Image
	parses Parses
	// blobs says that a parse will not do, and wanted that anything is to be done.
	blobs, wanted bool
}

// planExactness also adjusts opts, so that the route leaves as little as it can.
func planExactness(ctx context.Context, s *store.Store, img *image.Image, remote *registry.Remote, opts *PullOptions) exactness {
	e := exactness{store: s, img: img, blobs: opts.LayersOnly && opts.Add.KeepBlobs}
	e.wanted = e.blobs || opts.Exact
	if !opts.Exact {
		return e
	}
	opts.Add.KeepBlobs = true
	if remote != nil && !e.blobs && len(s.Inexact(img)) > 0 {
		e.parses = FindParses(ctx, remote, img.Digest())
		missing, _ := s.Missing(img)
		if !e.parses.Cover(missing) {
			opts.LayersOnly = true
			progress.Infof(ctx, "too few parses are published for %s, so its layers are downloaded whole", image.Short(img.Digest()))
		}
	}
	return e
}

// lacking lists the layers that there is something to get for.
func (e exactness) lacking() []image.Layer {
	return slices.DeleteFunc(e.img.DistinctBlobs(), func(l image.Layer) bool {
		return !e.wanted || e.store.HasBlob(l.Digest) || !e.blobs && e.store.IsExact(l)
	})
}

// cost is what a route leaves to download. Before the route has been taken, the
// blobs that it will bring are left out.
func (e exactness) cost(route Route) (n int64) {
	missing, _ := e.store.Missing(e.img)
	for _, l := range e.lacking() {
		if route == RouteLayers && slices.ContainsFunc(missing, func(m image.Layer) bool { return m.Digest == l.Digest }) {
			continue
		}
		if e.blobs {
			n += l.Size
		} else {
			n += e.parses.Cost(l)
		}
	}
	return n
}

func (e exactness) complete(ctx context.Context) error {
	layers := e.lacking()
	if len(layers) == 0 {
		return nil
	}
	if e.blobs {
		task := progress.Start(ctx, "keep compressed layers", image.TotalSize(layers))
		defer task.Done()
		return image.EachLayer(ctx, layers, connections, func(ctx context.Context, _ int, l image.Layer) error {
			// As with any pull, a source that has no blobs leaves none to keep.
			if err := e.store.AddBlob(ctx, e.img.Source, l, task); !errors.Is(err, image.ErrNoBlob) || e.img.Source.Tar == nil {
				return err
			}
			return nil
		})
	}
	src := e.img.Source
	if e.parses.remote != nil {
		src.Parse = e.parses.Open
	}
	left, err := e.store.KeepParses(ctx, e.img, src)
	if err == nil && len(left) > 0 {
		err = fmt.Errorf("layer %s: the source has neither its compressed form nor a parse", left[0])
	}
	return err
}
