package engine

import (
	"context"
	"fmt"

	library "github.com/sheaf/sheaf/delta"
	"github.com/sheaf/sheaf/internal/bridge"
	"github.com/sheaf/sheaf/internal/delta"
	"github.com/sheaf/sheaf/internal/image"
	"github.com/sheaf/sheaf/internal/progress"
	"github.com/sheaf/sheaf/internal/resolve"
	"github.com/sheaf/sheaf/internal/transfer"
)

// CreateDeltaOptions say how to make a delta.
type CreateDeltaOptions struct {
	OpenOptions
	library.CreateOptions
	// Signatures are archives or layouts with signatures to embed.
	Signatures []string
}

// CreateDelta writes the delta between two images to dest: a path, or an oci:,
// oci-archive: or docker:// reference. It opens the images, and the public package makes the delta.
func (e *Engine) CreateDelta(ctx context.Context, oldRef, newRef, dest image.Ref, opts CreateDeltaOptions) (delta.Summary, error) {
	output := ""
	if dest.Transport != image.Registry {
		if err := delta.CheckDestination(dest); err != nil {
			return delta.Summary{}, err
		}
		output = dest.Location
	}
	r := e.resolver(ctx, opts.OpenOptions, output)
	inputs := []image.Ref{oldRef, newRef}
	var signatures []image.Artifact
	for _, reference := range opts.Signatures {
		ref := image.ParseRef(reference)
		found, err := delta.ReadSignatures(ctx, ref, r.Scratch)
		if err != nil {
			return delta.Summary{}, fmt.Errorf("read signature %s: %w", reference, err)
		}
		signatures, inputs = append(signatures, found...), append(inputs, ref)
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
	target.Attach(signatures...)
	if err := e.CheckOutput(ctx, dest, opts.OpenOptions, inputs...); err != nil {
		return delta.Summary{}, err
	}
	made, err := library.Make(bridge.WithScratch(ctx, r.Scratch), bridge.Out(ctx, old.Image, r.Scratch), bridge.Out(ctx, target.Image, r.Scratch), opts.CreateOptions)
	if err != nil {
		return delta.Summary{}, err
	}
	defer made.Close()
	return putDelta(ctx, r, made, dest)
}

// putDelta writes a delta to a file or pushes it to a registry. The summary and the push
// need the internal form of the delta, so its metadata is read back from the artifact.
func putDelta(ctx context.Context, r *resolve.Resolver, made *library.Delta, dest image.Ref) (delta.Summary, error) {
	d, err := bridge.DeltaIn(ctx, made.Artifact(ctx))
	if err != nil {
		return delta.Summary{}, err
	}
	if dest.Transport != image.Registry {
		return d.Summary(), made.Write(ctx, dest.String())
	}
	pushed, err := transfer.PushDelta(ctx, r.Client, d, dest.String())
	if err != nil {
		return delta.Summary{}, fmt.Errorf("write delta to %s: %w", dest, err)
	}
	progress.Infof(ctx, "pushed %s", pushed.Destination)
	d.AnnounceWritten(ctx)
	return d.Summary(), nil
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
