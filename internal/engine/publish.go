package engine

import (
	"context"
	"fmt"

	"github.com/sheaf/sheaf/internal/delta"
	"github.com/sheaf/sheaf/internal/image"
	"github.com/sheaf/sheaf/internal/image/registry"
	"github.com/sheaf/sheaf/internal/resolve"
	"github.com/sheaf/sheaf/internal/transfer"
)

// PublishOptions says which deltas to publish.
type PublishOptions struct {
	OpenOptions
	// From are the old images. A bare name that the store lacks means a registry.
	From []image.Ref
	// Formats are names of delta formats.
	Formats []string
	// Parses attaches the image's parses too.
	Parses bool
	Dense  delta.DenseOptions
}

// Published lists the deltas that are attached to an image.
type Published struct {
	Deltas []transfer.Published       `json:"deltas"`
	Parses []transfer.PublishedParses `json:"parses"`
}

// PublishDeltas attaches deltas to an image in its registry.
func (e *Engine) PublishDeltas(ctx context.Context, target image.Ref, opts PublishOptions) (Published, error) {
	r := e.resolver(ctx, opts.OpenOptions, "")
	if place, _ := r.Place(ctx, target, resolve.FileOrRegistry); place != resolve.InRegistry {
		return Published{}, fmt.Errorf("publish deltas to %s: it is not in a registry; push it first, or use `sheaf delta create`", target)
	}
	publish := transfer.PublishOptions{
		From: opts.From, Formats: opts.Formats, Platform: opts.Platform, Dense: opts.Dense, Scratch: r.Scratch,
		Open: func(ctx context.Context, from image.Ref, platform image.Platform) (*image.Image, error) {
			return openOld(ctx, *r, from, platform)
		},
	}
	if st, err := e.ExistingStore(ctx); err != nil {
		return Published{}, err
	} else if st != nil {
		publish.Held = st
	}
	deltas, err := transfer.Publish(ctx, r.Client, target.String(), publish)
	parses := []transfer.PublishedParses{}
	if err == nil && opts.Parses {
		parses, err = transfer.PublishParses(ctx, r.Client, target.String(), deltas, publish.Held, r.Scratch)
	}
	if err != nil {
		return Published{}, fmt.Errorf("publish deltas to %s: %w", target, err)
	}
	return Published{deltas, parses}, nil
}

// openOld opens an image to make a delta from. No policy applies, since nothing
// of it is installed and a device checks what the delta makes.
func openOld(ctx context.Context, r resolve.Resolver, from image.Ref, platform image.Platform) (*image.Image, error) {
	r.Platform = platform
	old, err := r.Open(ctx, from, resolve.Anywhere)
	// The store has one platform under a name, and the registry may have more.
	if err == nil && old.Store != nil && old.Config.Architecture != platform.Architecture {
		if !registry.IsQualified(from.Location) {
			return nil, fmt.Errorf("read %s: %w for %s", from, image.ErrNoPlatform, platform)
		}
		old, err = r.Open(ctx, from, resolve.FileOrRegistry)
	}
	if err != nil {
		return nil, err
	}
	return old.Image, nil
}
