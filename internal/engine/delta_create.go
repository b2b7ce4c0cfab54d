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
	r, to, err := e.deltaDestination(ctx, dest, opts.OpenOptions)
	if err != nil {
		return delta.Summary{}, err
	}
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
	return delta.Make(ctx, old.Image, target.Image, to, create)
}

// deltaDestination also returns the resolver, whose scratch space is beside the delta.
func (e *Engine) deltaDestination(ctx context.Context, dest image.Ref, opts OpenOptions) (*resolve.Resolver, delta.Destination, error) {
	if dest.Transport != image.Registry {
		r := e.resolver(ctx, opts, dest.Location)
		to, err := delta.ToFile(dest, r.Scratch)
		return r, to, err
	}
	r := e.resolver(ctx, opts, "")
	return r, delta.Destination{Ref: dest, Put: func(ctx context.Context, d *delta.Delta) error {
		pushed, err := transfer.PushDelta(ctx, r.Client, d, dest.String())
		if err == nil {
			progress.Infof(ctx, "pushed %s", pushed.Destination)
		}
		return err
	}}, nil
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
