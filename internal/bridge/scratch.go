package bridge

import (
	"context"

	"github.com/sheaf/sheaf/internal/image"
)

type scratchKey struct{}

// WithScratch makes the calls of the public delta package use scratch in place of their
// Limits. The command needs that, since Limits can neither set the disk's reserve nor let
// a call limit the garbage collector's heap.
func WithScratch(ctx context.Context, scratch image.Scratch) context.Context {
	return context.WithValue(ctx, scratchKey{}, scratch)
}

// Scratch returns what WithScratch has put into ctx, if anything.
func Scratch(ctx context.Context) (image.Scratch, bool) {
	scratch, ok := ctx.Value(scratchKey{}).(image.Scratch)
	return scratch, ok
}
