package engine

import (
	"context"
	"fmt"
	"runtime/debug"
	"slices"

	"github.com/sheaf/sheaf/internal/delta"
	"github.com/sheaf/sheaf/internal/image"
	"github.com/sheaf/sheaf/internal/progress"
	"github.com/sheaf/sheaf/internal/store"
	"github.com/sheaf/sheaf/internal/view/podman"
)

// CreateDeltaOptions say how to make a delta.
type CreateDeltaOptions struct {
	OpenOptions
	Dense          bool
	MaxApplyMemory int64
	// Signatures are archives or layouts with signatures to embed.
	Signatures []string
}

// CreateDelta writes the delta between two images to output: a path, or an oci:,
// oci-archive: or docker:// reference.
func (e *Engine) CreateDelta(ctx context.Context, oldReference, newReference, output string, opts CreateDeltaOptions) (delta.Summary, error) {
	dest := image.ParseRef(output)
	remote := dest.Transport == image.Registry
	if remote {
		opts.Scratch = e.Scratch(ctx, "")
	} else if err := delta.CheckDestination(dest); err != nil {
		return delta.Summary{}, err
	} else {
		opts.Scratch = e.Scratch(ctx, dest.Location)
	}
	create := delta.CreateOptions{MaxApplyMemory: opts.MaxApplyMemory, Scratch: opts.Scratch}
	if opts.Dense {
		create.Format = delta.FormatDense
	}
	for _, reference := range opts.Signatures {
		found, err := delta.ReadSignatures(ctx, image.ParseRef(reference), opts.Scratch)
		if err != nil {
			return delta.Summary{}, fmt.Errorf("read signature %s: %w", reference, err)
		}
		create.Signatures = append(create.Signatures, found...)
	}
	old, err := e.OpenImage(ctx, oldReference, opts.OpenOptions)
	if err != nil {
		return delta.Summary{}, err
	}
	defer old.Close()
	target, err := e.OpenImage(ctx, newReference, opts.OpenOptions)
	if err != nil {
		return delta.Summary{}, err
	}
	defer target.Close()

	d, err := delta.Create(ctx, old, target, create)
	if err != nil {
		return delta.Summary{}, fmt.Errorf("create delta: %w", err)
	}
	defer d.Close()
	if remote {
		err = e.putRegistryDelta(ctx, d, dest, opts.OpenOptions)
	} else {
		err = d.Write(ctx, dest)
	}
	if err != nil {
		return delta.Summary{}, fmt.Errorf("write delta to %s: %w", output, err)
	}
	summary := d.Summary()
	progress.Infof(ctx, "wrote a delta of %s in place of %s of changed layers", progress.Bytes(summary.Size), progress.Bytes(summary.ChangedSize))
	return summary, nil
}

// InspectDelta describes a delta and, with costs, where its bytes went.
func (e *Engine) InspectDelta(ctx context.Context, reference string, costs bool, opts OpenOptions) (delta.Summary, error) {
	opts.Scratch = e.Scratch(ctx, "")
	d, err := e.openDelta(ctx, reference, opts)
	if err != nil {
		return delta.Summary{}, err
	}
	defer d.Close()
	summary := d.Summary()
	if costs {
		if summary.Costs, err = d.Costs(ctx, opts.Scratch); err != nil {
			return summary, fmt.Errorf("inspect delta %s: %w", reference, err)
		}
	}
	return summary, nil
}

// UseDeltaOptions say how to apply or import a delta.
type UseDeltaOptions struct {
	OpenOptions
	Base BaseOptions
	// Key, if set, is a PEM file with a key that must have signed the target.
	Key string
}

// ApplyDelta writes a delta's target to an archive or layout: all of it if full
// is set, and else without the layers that the old image has.
func (e *Engine) ApplyDelta(ctx context.Context, reference, output string, full bool, opts UseDeltaOptions) (delta.Exported, error) {
	dest := image.ParseRef(output)
	if dest.Transport != image.NoTransport && !dest.Transport.IsFile() {
		return delta.Exported{}, fmt.Errorf("cannot write an image to %s: give a path, oci-archive:PATH or oci:PATH", dest)
	}
	opts.Scratch = e.Scratch(ctx, dest.Location)
	d, err := e.openTrustedDelta(ctx, reference, opts.Key, opts.OpenOptions)
	if err != nil {
		return delta.Exported{}, err
	}
	defer d.Close()
	base, err := e.openBase(ctx, d, opts.Base, d.HasDiffs() || full && len(d.Reused) > 0, opts.OpenOptions)
	if err != nil {
		return delta.Exported{}, fmt.Errorf("apply delta %s: %w", reference, err)
	}
	defer base.Close()
	result, err := d.Export(ctx, base, dest, full, opts.Scratch)
	if err != nil {
		return result, fmt.Errorf("apply delta %s: %w", reference, err)
	}
	if left := slices.Concat(result.Omitted, result.OmittedBlobs); len(left) > 0 {
		progress.Infof(ctx, "%s lacks %s that the old image has, as bootc expects; --full writes a whole image",
			output, progress.Count(len(left), "blob"))
	}
	if result.Digest != result.Target {
		progress.Infof(ctx, "layers were compressed anew, so the digest is not %s; `sheaf delta import` keeps it, and the signatures", image.Short(result.Target))
	}
	return result, nil
}

// ImportDelta puts a delta's target into the store, under its original digest.
// If the old image is in a containers-storage, the target goes there instead.
func (e *Engine) ImportDelta(ctx context.Context, reference string, names []string, opts UseDeltaOptions) (Added, error) {
	opts.Scratch = e.Scratch(ctx, "")
	d, err := e.openTrustedDelta(ctx, reference, opts.Key, opts.OpenOptions)
	if err != nil {
		return Added{}, err
	}
	defer d.Close()
	added, err := e.importDelta(ctx, d, names, opts)
	if err != nil {
		return added, fmt.Errorf("import delta %s: %w", reference, err)
	}
	progress.Infof(ctx, "imported the image with digest %s", added.Digest)
	return added, nil
}

func (e *Engine) importDelta(ctx context.Context, d *delta.Delta, names []string, opts UseDeltaOptions) (Added, error) {
	if d.Format.Name == delta.FormatOCIDelta {
		// The heap is mostly buffers, so collecting early costs little, and a small
		// device need not find room for twice what is in use.
		defer debug.SetGCPercent(debug.SetGCPercent(25))
	}
	base, err := e.openBase(ctx, d, opts.Base, e.needsBase(ctx, d), opts.OpenOptions)
	if err != nil {
		return Added{}, err
	}
	defer base.Close()
	img, err := d.Apply(ctx, base, opts.Scratch)
	if err != nil {
		return Added{}, err
	}
	defer img.Close()
	if opts.Base.Kind == FromContainerStorage {
		return e.importToPodman(ctx, img, opts.Base.Location, names)
	}
	added, err := e.Add(ctx, img, AddOptions{Names: names})
	if err == nil && len(names) == 0 {
		progress.Infof(ctx, "without -t the image gets no name; give it one with `sheaf tag %s NAME` before the next prune", image.Short(img.ID()))
	}
	return added, err
}

// needsBase reports whether the store lacks anything that only the old image can give.
func (e *Engine) needsBase(ctx context.Context, d *delta.Delta) bool {
	layers, loose := d.Image.DistinctLayers(), d.Image.Loose
	if st, err := e.ExistingStore(ctx); err == nil && st != nil {
		layers, loose = st.Missing(d.Image)
	}
	return len(loose) > 0 || slices.ContainsFunc(layers, func(l image.Layer) bool { return d.HasDiffs() || !d.Carries(l) })
}

func (e *Engine) importToPodman(ctx context.Context, img *image.Image, dir string, names []string) (Added, error) {
	if err := podman.Import(ctx, podman.Location{Root: dir}, img, names, e.scratchIn(dir)); err != nil {
		return Added{}, err
	}
	return describeAdded(img, names, store.Added{}), nil
}
