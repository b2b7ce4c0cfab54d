package engine

import (
	"context"
	"errors"
	"fmt"

	"github.com/sheaf/sheaf/internal/image"
	"github.com/sheaf/sheaf/internal/resolve"
	"github.com/sheaf/sheaf/internal/transfer"
)

// ErrNotInRegistry says that deltas were looked for beside a file.
var ErrNotInRegistry = errors.New("it is not in a registry")

func needRegistry(ctx context.Context, r *resolve.Resolver, ref image.Ref) error {
	if place, _ := r.Place(ctx, ref, resolve.FileOrRegistry); place != resolve.InRegistry {
		return ErrNotInRegistry
	}
	return nil
}

// ListedDeltas are deltas that lead to an image in a registry.
type ListedDeltas struct {
	Image  string                 `json:"image"`
	Deltas []transfer.ListedDelta `json:"deltas"`
}

// ListDeltas lists the deltas that a pull of an image could use, directly or in a chain.
func (e *Engine) ListDeltas(ctx context.Context, ref image.Ref, opts OpenOptions) (ListedDeltas, error) {
	fail := func(err error) (ListedDeltas, error) {
		return ListedDeltas{}, fmt.Errorf("list the deltas of %s: %w", ref, err)
	}
	r := e.resolver(ctx, opts, "")
	if err := needRegistry(ctx, r, ref); err != nil {
		return fail(err)
	}
	remote, err := r.Client.Open(ctx, ref.String())
	if err != nil {
		return fail(err)
	}
	deltas, err := transfer.ListDeltas(ctx, remote, opts.Platform)
	if err != nil {
		return fail(err)
	}
	return ListedDeltas{remote.Name.String(), deltas}, nil
}

// Removal chooses among an image's published deltas.
type Removal = transfer.Removal

// RemoveDeltas takes deltas out of an image's registry, and lists them. It sets
// which.Open and which.Platform itself.
func (e *Engine) RemoveDeltas(ctx context.Context, ref image.Ref, which Removal, opts OpenOptions) (ListedDeltas, error) {
	r := e.resolver(ctx, opts, "")
	which.Open, which.Platform = oldOpener(r), opts.Platform
	result, err := ListedDeltas{Image: ref.String()}, needRegistry(ctx, r, ref)
	if err == nil {
		result.Deltas, err = transfer.RemoveDeltas(ctx, r.Client, ref.String(), which)
	}
	if err != nil {
		return ListedDeltas{}, fmt.Errorf("remove deltas of %s: %w", ref, err)
	}
	return result, nil
}
