package engine

import (
	"context"
	"fmt"

	"github.com/sheaf/sheaf/internal/delta"
	"github.com/sheaf/sheaf/internal/delta/estimate"
	"github.com/sheaf/sheaf/internal/image"
	"github.com/sheaf/sheaf/internal/resolve"
)

// EstimateDelta says what the update from one image to another costs by each route. It keeps nothing.
func (e *Engine) EstimateDelta(ctx context.Context, oldRef, newRef image.Ref, dense delta.DenseOptions, opts OpenOptions) (estimate.Result, error) {
	r := e.resolver(ctx, opts, "")
	var images []*image.Image
	for _, ref := range []image.Ref{oldRef, newRef} {
		img, err := r.Read(ctx, ref, resolve.Anywhere)
		if err != nil {
			return estimate.Result{}, err
		}
		defer img.Close()
		images = append(images, img.Image)
	}
	delta.Announce(ctx, images[0], images[1])
	result, err := estimate.Make(ctx, images[0], images[1], dense, r.Scratch)
	if err != nil {
		return result, fmt.Errorf("estimate: %w", err)
	}
	return result, nil
}
