package engine

import (
	"context"
	"errors"
	"fmt"

	"github.com/sheaf/sheaf/internal/image"
	"github.com/sheaf/sheaf/internal/resolve"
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
func (e *Engine) Push(ctx context.Context, source, dest image.Ref, opts OpenOptions) (Pushed, error) {
	r := e.resolver(ctx, opts, "")
	if place, _ := r.Place(ctx, dest, resolve.FileOrRegistry); place != resolve.InRegistry {
		if source == dest {
			return Pushed{}, fmt.Errorf("push %s: name a destination", source)
		}
		saved, err := e.Save(ctx, []image.Ref{source}, dest, opts)
		if err != nil {
			return Pushed{}, err
		}
		return Pushed{transfer.Pushed{Destination: dest.String(), Digest: saved[0].Digest}, saved[0].DigestChanged}, nil
	}
	img, err := r.Read(ctx, source, resolve.StoreOrFile)
	if other, ok := errors.AsType[*image.NotImageError](err); ok && other.IsDelta() {
		return pushDelta(ctx, r, source, dest)
	} else if err != nil {
		return Pushed{}, err
	}
	defer img.Close()
	pushed, err := transfer.Push(ctx, r.Client, img.Image, dest.String(), r.Scratch)
	if err != nil {
		return Pushed{}, fmt.Errorf("push %s to %s: %w", img, dest, err)
	}
	return Pushed{pushed, warnIfRecompressed(ctx, img.Image, pushed.Digest)}, nil
}

func pushDelta(ctx context.Context, r *resolve.Resolver, source, dest image.Ref) (Pushed, error) {
	d, err := r.ReadDelta(ctx, source)
	if err != nil {
		return Pushed{}, err
	}
	defer d.Close()
	pushed, err := transfer.PushDelta(ctx, r.Client, d.Delta, dest.String())
	if err != nil {
		return Pushed{}, fmt.Errorf("push %s to %s: %w", source, dest, err)
	}
	return Pushed{Pushed: pushed}, nil
}
