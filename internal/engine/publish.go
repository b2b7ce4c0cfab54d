package engine

import (
	"context"
	"errors"
	"fmt"

	"github.com/sheaf/sheaf/internal/image"
	"github.com/sheaf/sheaf/internal/image/registry"
	"github.com/sheaf/sheaf/internal/store"
	"github.com/sheaf/sheaf/internal/transfer"
)

// PublishOptions says which deltas to publish.
type PublishOptions struct {
	OpenOptions
	// From are the old images. A bare name that the store lacks means a registry.
	From []string
	// Formats are names of delta formats.
	Formats []string
	// MaxApplyMemory, if not zero, bounds the memory that applying may take.
	MaxApplyMemory int64
}

// Published lists the deltas that are attached to an image.
type Published struct {
	Deltas []transfer.Published `json:"deltas"`
}

// PublishDeltas attaches deltas to an image in its registry.
func (e *Engine) PublishDeltas(ctx context.Context, target string, opts PublishOptions) (Published, error) {
	if !inRegistry(target) {
		return Published{}, fmt.Errorf("publish deltas to %s: it is not in a registry; push it first, or use `sheaf delta create`", target)
	}
	opts.Scratch = e.Scratch(ctx, "")
	client := e.registryClient(opts.OpenOptions)
	defer client.Close()
	publish := transfer.PublishOptions{
		From: opts.From, Formats: opts.Formats, Platform: opts.Platform, MaxApplyMemory: opts.MaxApplyMemory, Scratch: opts.Scratch,
		Open: func(ctx context.Context, from string, platform image.Platform) (*image.Image, error) {
			open := opts.OpenOptions
			open.Platform = platform
			return e.openOld(ctx, client, from, open)
		},
	}
	if st, err := e.ExistingStore(ctx); err != nil {
		return Published{}, err
	} else if st != nil {
		publish.Held = st
	}
	deltas, err := transfer.Publish(ctx, client, target, publish)
	if err != nil {
		return Published{}, fmt.Errorf("publish deltas to %s: %w", target, err)
	}
	return Published{deltas}, nil
}

// openOld opens an image to make a delta from. No policy applies, since nothing
// of it is installed and a device checks what the delta makes.
func (e *Engine) openOld(ctx context.Context, client *registry.Client, from string, opts OpenOptions) (*image.Image, error) {
	if !inRegistry(from) {
		return e.OpenImage(ctx, from, opts)
	}
	// The store has one platform under a name, and the registry may have more.
	switch img, err := e.storedImage(ctx, from); {
	case errors.Is(err, store.ErrNotFound):
	case err != nil || img.Config.Architecture == opts.Platform.Architecture:
		return img, err
	case !registry.IsQualified(from):
		return nil, fmt.Errorf("read %s: %w for %s", from, image.ErrNoPlatform, opts.Platform)
	}
	remote, err := client.Open(ctx, from)
	if err != nil {
		return nil, fmt.Errorf("read %s: %w", from, err)
	}
	img, err := remote.Image(ctx, opts.Platform, nil)
	if err != nil {
		return nil, fmt.Errorf("read %s: %w", from, err)
	}
	return img, nil
}
