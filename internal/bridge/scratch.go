package bridge

import (
	"context"

	"github.com/sheaf/sheaf/internal/image"
)

type scratchKey struct{}

// WithScratch makes the public calls work in the engine's scratch space. That has
// what a library may not touch: the machine's settings, and the limit of the heap.
func WithScratch(ctx context.Context, scratch image.Scratch) context.Context {
	return context.WithValue(ctx, scratchKey{}, scratch)
}

// Scratch returns what WithScratch has put into ctx, if anything.
func Scratch(ctx context.Context) (image.Scratch, bool) {
	scratch, ok := ctx.Value(scratchKey{}).(image.Scratch)
	return scratch, ok
}
