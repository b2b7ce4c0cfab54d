package delta

import (
	"context"
	"fmt"

	"github.com/sheaf/sheaf/internal/image"
	"github.com/sheaf/sheaf/internal/progress"
)

// A Destination is where a delta goes once it has been made.
type Destination struct {
	Ref image.Ref
	Put func(context.Context, *Delta) error
}

// ToFile returns the destination that is an archive or a layout, within the reserve
// of limits. It refuses any other before the work is done.
func ToFile(dest image.Ref, limits image.Scratch) (Destination, error) {
	return Destination{dest, func(ctx context.Context, d *Delta) error {
		if err := image.CheckRoom(dest, d.Size(), limits); err != nil {
			return err
		}
		return d.Write(ctx, dest)
	}}, checkDestination(dest)
}

// Make is all of making a delta, for the command and for the library: it says what
// it does, creates the delta, and puts it in its place.
func Make(ctx context.Context, old, target *image.Image, dest Destination, opts CreateOptions) (Summary, error) {
	Announce(ctx, old, target)
	d, err := Create(ctx, old, target, opts)
	if err != nil {
		return Summary{}, fmt.Errorf("create delta: %w", err)
	}
	defer d.Close()
	if err := dest.Put(ctx, d); err != nil {
		return Summary{}, fmt.Errorf("write delta to %s: %w", dest.Ref, err)
	}
	summary := d.Summary()
	progress.Infof(ctx, "wrote a delta of %s in place of %s of changed layers", progress.Bytes(summary.Size), progress.Bytes(summary.ChangedSize))
	return summary, nil
}
