package engine

import (
	"context"
	"fmt"

	"github.com/sheaf/sheaf/internal/delta"
	"github.com/sheaf/sheaf/internal/image"
	"github.com/sheaf/sheaf/internal/progress"
	"github.com/sheaf/sheaf/internal/resolve"
	"github.com/sheaf/sheaf/internal/transfer"
)

// CreateDeltaOptions say how to make a delta.
type CreateDeltaOptions struct {
	OpenOptions
	// Exact embeds the parses of the new layers.
	Exact        bool
	Dense        bool
	DenseOptions delta.DenseOptions
	// ZstdLevel is that of an oci-delta; the highest if 0.
	ZstdLevel int
	// Signatures are archives or layouts with signatures to embed.
	Signatures []string
}

// CreateDelta writes the delta between two images to dest: a path, or an oci:,
// oci-archive: or docker:// reference.
func (e *Engine) CreateDelta(ctx context.Context, oldRef, newRef, dest image.Ref, opts CreateDeltaOptions) (delta.Summary, error) {
	remote, output := dest.Transport == image.Registry, ""
	if !remote {
		if err := delta.CheckDestination(dest); err != nil {
			return delta.Summary{}, err
		}
		output = dest.Location
	}
	r := e.resolver(ctx, opts.OpenOptions, output)
	create := delta.CreateOptions{Exact: opts.Exact, Dense: opts.DenseOptions, Scratch: r.Scratch}
	create.ZstdLevel = opts.ZstdLevel
	inputs := []image.Ref{oldRef, newRef}
	if opts.Dense {
		create.Format = delta.FormatDense
	}
	for _, reference := range opts.Signatures {
		ref := image.ParseRef(reference)
		found, err := delta.ReadSignatures(ctx, ref, r.Scratch)
		if err != nil {
			return delta.Summary{}, fmt.Errorf("read signature %s: %w", reference, err)
		}
		create.Signatures = append(create.Signatures, found...)
		inputs = append(inputs, ref)
	}
	old, err := r.Read(ctx, oldRef, resolve.StoreOrFile)
	if err != nil {
		return delta.Summary{}, err
	}
	defer old.Close()
	target, err := r.Read(ctx, newRef, resolve.StoreOrFile)
	if err != nil {
		return delta.Summary{}, err
	}
	defer target.Close()
	if err := e.CheckOutput(ctx, dest, opts.OpenOptions, inputs...); err != nil {
		return delta.Summary{}, err
	}
	delta.Announce(ctx, old.Image, target.Image)

	d, err := delta.Create(ctx, old.Image, target.Image, create)
	if err != nil {
		return delta.Summary{}, fmt.Errorf("create delta: %w", err)
	}
	defer d.Close()
	if remote {
		var pushed transfer.Pushed
		if pushed, err = transfer.PushDelta(ctx, r.Client, d, dest.String()); err == nil {
			progress.Infof(ctx, "pushed %s", pushed.Destination)
		}
	} else if err = image.CheckRoom(dest, d.Size(), r.Scratch); err == nil {
		err = d.Write(ctx, dest)
	}
	if err != nil {
		return delta.Summary{}, fmt.Errorf("write delta to %s: %w", dest, err)
	}
	summary := d.Summary()
	progress.Infof(ctx, "wrote a delta of %s in place of %s of changed layers", progress.Bytes(summary.Size), progress.Bytes(summary.ChangedSize))
	return summary, nil
}

// InspectDelta describes a delta and, with costs, where its bytes went.
func (e *Engine) InspectDelta(ctx context.Context, ref image.Ref, costs bool, opts OpenOptions) (delta.Summary, error) {
	r := e.resolver(ctx, opts, "")
	d, err := r.ReadDelta(ctx, ref)
	if err != nil {
		return delta.Summary{}, err
	}
	defer d.Close()
	summary := d.Summary()
	if costs {
		if summary.Costs, err = d.Costs(ctx, r.Scratch); err != nil {
			return summary, fmt.Errorf("inspect delta %s: %w", ref, err)
		}
	}
	return summary, nil
}
