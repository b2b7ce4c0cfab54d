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
	// Previous is how many of the earlier releases in the repository to take as well.
	Previous int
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
	if err := needRegistry(ctx, r, target); err != nil {
		return Published{}, fmt.Errorf("publish deltas to %s: %w", target, err)
	}
	publish := transfer.PublishOptions{
		From: opts.From, Open: oldOpener(r), Previous: opts.Previous, Formats: opts.Formats, Platform: opts.Platform, Dense: opts.Dense, Scratch: r.Scratch,
	}
	if st, err := e.ExistingStore(ctx); err != nil {
		return Published{}, err
	} else if st != nil {
		publish.Held = st
	}
	deltas, err := transfer.Publish(ctx, r.Client, target.String(), publish)
	parses := []transfer.PublishedParses{}
	if err == nil && opts.Parses {
		parses, err = transfer.PublishParses(ctx, r.Client, target.String(), opts.Platform, deltas, publish.Held, r.Scratch)
	}
	if err != nil {
		return Published{}, fmt.Errorf("publish deltas to %s: %w", target, err)
	}
	return Published{deltas, parses}, nil
}

// oldOpener opens images to make deltas from. No policy applies, since nothing of
// them is installed and a device checks what a delta makes.
func oldOpener(resolver *resolve.Resolver) func(context.Context, image.Ref, image.Platform) (transfer.Old, error) {
	return func(ctx context.Context, from image.Ref, platform image.Platform) (transfer.Old, error) {
		r, rule := *resolver, resolve.Anywhere
		r.Platform = platform
		old, err := r.Open(ctx, from, rule)
		// The store has one platform under a name, and the registry may have more.
		if err == nil && old.Store != nil && old.Config.Architecture != platform.Architecture {
			if !registry.IsQualified(from.Location) {
				return transfer.Old{}, fmt.Errorf("read %s: %w for %s", from, image.ErrNoPlatform, platform)
			}
			rule = resolve.FileOrRegistry
			old, err = r.Open(ctx, from, rule)
		}
		if err != nil {
			return transfer.Old{}, err
		}
		place, _ := r.Place(ctx, from, rule) // It has just succeeded.
		return transfer.Old{Image: old.Image, Name: from.String(), Place: place.String()}, nil
	}
}
