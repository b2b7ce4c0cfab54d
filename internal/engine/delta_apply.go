package engine

import (
	"context"
	"fmt"
	"path/filepath"

	"github.com/sheaf/sheaf/internal/delta"
	"github.com/sheaf/sheaf/internal/image"
	"github.com/sheaf/sheaf/internal/progress"
	"github.com/sheaf/sheaf/internal/resolve"
	"github.com/sheaf/sheaf/internal/view/podman"
)

// UseDeltaOptions say how to apply or import a delta.
type UseDeltaOptions struct {
	OpenOptions
	Base resolve.BaseOptions
}

// base is where the old image is, as an input that no output may overwrite.
func (o UseDeltaOptions) base() image.Ref {
	switch o.Base.Kind {
	case resolve.FromImage:
		return image.ParseRef(o.Base.Location)
	case resolve.FromContainerStorage:
		root, _ := filepath.Abs(o.Base.Location)
		return image.Ref{Transport: image.ContainersStorage, Location: podman.Location{Root: root}.String()}
	}
	return image.Ref{Location: o.Base.Location}
}

// ApplyDelta writes a delta's target to an archive or layout: all of it if full
// is set, and else without the layers that the old image has.
func (e *Engine) ApplyDelta(ctx context.Context, ref, dest image.Ref, full bool, opts UseDeltaOptions) (delta.Exported, error) {
	if dest.Transport != image.NoTransport && !dest.Transport.IsFile() {
		return delta.Exported{}, fmt.Errorf("cannot write an image to %s: give a path, oci-archive:PATH or oci:PATH", dest)
	}
	if err := e.CheckOutput(ctx, dest, opts.OpenOptions, ref, opts.base()); err != nil {
		return delta.Exported{}, err
	}
	r := e.resolver(ctx, opts.OpenOptions, dest.Location)
	if err := opts.Base.CheckOutput(ctx, dest, r.Scratch); err != nil {
		return delta.Exported{}, err
	}
	d, err := r.ReadDelta(ctx, ref)
	if err != nil {
		return delta.Exported{}, err
	}
	defer d.Close()
	if _, err := r.Admit(ctx, d.New); err != nil {
		return delta.Exported{}, fmt.Errorf("verify delta %s: %w", ref, err)
	}
	base, err := r.OpenBase(ctx, d.Delta, opts.Base, d.HasDiffs() || full && len(d.Reused) > 0)
	if err != nil {
		return delta.Exported{}, fmt.Errorf("apply delta %s: %w", ref, err)
	}
	defer base.Close()
	d.Announce(ctx, base.Image)
	result, err := d.Export(ctx, base, dest, full, r.Scratch)
	if err != nil {
		return result, fmt.Errorf("apply delta %s: %w", ref, err)
	}
	if result.Digest != result.Target {
		progress.Infof(ctx, "layers were compressed anew, so the digest is not %s; `sheaf delta import` keeps it, and the signatures", image.Short(result.Target))
	}
	return result, nil
}
