package engine

import (
	"context"

	"github.com/sheaf/sheaf/internal/image"
)

// CheckOutput refuses a destination that would overwrite one of the inputs, or a
// part of the store. Every operation that writes a file calls it first.
func (e *Engine) CheckOutput(ctx context.Context, dest image.Ref, opts OpenOptions, inputs ...image.Ref) error {
	return opts.CheckOutput(ctx, dest, append([]image.Ref{{Location: e.StoreDir}}, inputs...)...)
}
