// Package transfer owns moving images between the store and elsewhere. A pull
// plans before it downloads and takes the route with the fewest bytes or the least
// time: whole layers, a delta, a chain of deltas, or parts of zstd:chunked layers.
//
// Routes differ only in cost. Each is just a source of layers for the image
// that the registry named and the signatures cover, and store.Add verifies
// them against it. So a bad route wastes bytes, and then the next is taken.
package transfer

import (
	"context"
	"fmt"

	"github.com/sheaf/sheaf/internal/image"
	"github.com/sheaf/sheaf/internal/image/registry"
	"github.com/sheaf/sheaf/internal/image/trust"
	"github.com/sheaf/sheaf/internal/store"
)

// PullOptions say how an image enters the store.
type PullOptions struct {
	Add store.AddOptions
	// Gate is what the image must meet.
	Gate trust.Gate
	// RefreshSignatures looks for new signatures even of an image that is held.
	RefreshSignatures bool
	// Exact sees to it that the store can give every compressed layer back, by
	// fetching its parse or else the layer itself.
	Exact bool
	// LayersOnly rules out deltas and partial layers. With Add.KeepBlobs it also
	// fetches the compressed form of layers that the pool has.
	LayersOnly bool
	// PreferTime takes the fastest route. It downloads a little to measure the
	// link, also in a dry run.
	PreferTime bool
	// Restores says that the caller will restore the compressed layers, which adds to
	// the time of a route that does not bring them.
	Restores bool
	// SkipSpaceCheck starts even if the estimate does not fit on the disk.
	SkipSpaceCheck bool
	// DryRun plans, reading only metadata, and changes nothing.
	DryRun bool
}

// Pulled describes a pull, or in a dry run what it would be.
type Pulled struct {
	// Stored is zero in a dry run.
	Stored store.Added `json:"-"`
	// Changed says that the store lacked the image, or a name of it.
	Changed bool `json:"changed"`
	// Verified says that a signature was required, and is good.
	Verified bool `json:"verified"`
	DryRun   bool `json:"dry_run"`
	Plan
	// ExactBytes is the part of Download that is parses, and the compressed form
	// of layers that the route did not bring.
	ExactBytes int64 `json:"exact_bytes"`
	// Received counts all that came over the network, waste and headers too.
	Received int64 `json:"received_bytes"`
	// Abandoned are the routes that were tried first and failed.
	Abandoned []Abandoned `json:"abandoned"`
}

// Abandoned is a route that failed.
type Abandoned struct {
	Route  Route  `json:"route"`
	Reason string `json:"reason"`
}

// Pull adds img to the store. The remote that it was found in brings its
// signatures and a choice of routes; with none, it is read as it is. Nothing is
// downloaded or changed before it has passed opts.Gate.
func Pull(ctx context.Context, s *store.Store, img *image.Image, remote *registry.Remote, opts PullOptions) (Pulled, error) {
	result := Pulled{Verified: opts.Gate.DemandsSignature(), DryRun: opts.DryRun, Abandoned: []Abandoned{}}
	passed, err := admitHeld(ctx, s, img, remote, opts)
	if err != nil {
		return result, err
	}
	if !opts.DryRun {
		// Plan only once a pull of the same image has ended, and find it there.
		lock, err := s.LockKeys(ctx, "the same image", "pull:"+string(img.Digest()))
		if err != nil {
			return result, err
		}
		defer lock.Unlock()
	}
	exact := planExactness(ctx, s, img, remote, &opts)
	p, err := newPlanner(ctx, s, passed, remote, opts)
	if err != nil {
		return result, err
	}
	result.Changed = p.changes() || len(exact.lacking()) > 0
	err = p.run(ctx, &result)
	result.Stored = p.stored
	if err != nil {
		return result, err
	}
	result.ExactBytes = exact.cost(result.Route)
	result.Download += result.ExactBytes
	result.Saved = max(result.LayerBytes-result.Download, 0)
	if opts.DryRun {
		return result, nil
	}
	if err := exact.complete(ctx); err != nil {
		return result, fmt.Errorf("the image is stored, but not all of its compressed layers: %w", err)
	}
	return result, nil
}
