package engine

import (
	"context"
	"errors"
	"fmt"

	"github.com/sheaf/sheaf/internal/image"
	"github.com/sheaf/sheaf/internal/progress"
	"github.com/sheaf/sheaf/internal/transfer"
)

// Pushed says what a push wrote.
type Pushed struct {
	transfer.Pushed
	// DigestChanged says that layers had to be recompressed.
	DigestChanged bool `json:"digest_changed"`
}

// Push writes an image, or a delta file, to a registry, or an image to any other
// kind of reference. A bare destination that is not a path means a registry.
func (e *Engine) Push(ctx context.Context, source, dest string, opts OpenOptions) (Pushed, error) {
	if !inRegistry(dest) {
		if source == dest {
			return Pushed{}, fmt.Errorf("push %s: name a destination", source)
		}
		saved, err := e.Save(ctx, source, dest, opts)
		return Pushed{transfer.Pushed{Destination: dest, Digest: saved.Digest}, saved.DigestChanged}, err
	}
	opts.Scratch = e.Scratch(ctx, "")
	img, err := e.OpenImage(ctx, source, opts)
	if other, ok := errors.AsType[*image.NotImageError](err); ok && other.IsDelta() {
		return e.pushDelta(ctx, source, dest, opts)
	} else if err != nil {
		return Pushed{}, err
	}
	defer img.Close()
	client := e.registryClient(opts)
	defer client.Close()
	pushed, err := transfer.Push(ctx, client, img, dest, opts.Scratch)
	if err != nil {
		return Pushed{}, fmt.Errorf("push %s to %s: %w", img, dest, err)
	}
	changed := pushed.Digest != img.Digest()
	if changed {
		progress.Warnf(ctx, "some compressed layers of %s are neither kept nor in that registry, so they were recompressed and its digest changed from %s to %s",
			img, img.Digest(), pushed.Digest)
	}
	if changed && len(img.Attachments) > 0 {
		progress.Warnf(ctx, "its signatures are for the old digest, and were left out")
	}
	return Pushed{pushed, changed}, nil
}

func (e *Engine) pushDelta(ctx context.Context, source, dest string, opts OpenOptions) (Pushed, error) {
	d, err := e.openDelta(ctx, source, opts)
	if err != nil {
		return Pushed{}, err
	}
	defer d.Close()
	client := e.registryClient(opts)
	defer client.Close()
	pushed, err := transfer.PushDelta(ctx, client, d, dest)
	if err != nil {
		return Pushed{}, fmt.Errorf("push %s to %s: %w", source, dest, err)
	}
	return Pushed{Pushed: pushed}, nil
}
