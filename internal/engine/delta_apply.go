package engine

import (
	"context"
	"errors"
	"fmt"

	"github.com/sheaf/sheaf/internal/delta"
	"github.com/sheaf/sheaf/internal/image"
	"github.com/sheaf/sheaf/internal/image/trust/admitted"
	"github.com/sheaf/sheaf/internal/progress"
	"github.com/sheaf/sheaf/internal/resolve"
)

// UseDeltaOptions say how to apply or import a delta.
type UseDeltaOptions struct {
	OpenOptions
	Base resolve.BaseOptions
}

// admitDelta opens a delta whose target passes the trust check. No payload has
// been read by then.
func admitDelta(ctx context.Context, r *resolve.Resolver, ref image.Ref) (resolve.OpenedDelta, admitted.Image, error) {
	d, err := r.ReadDelta(ctx, ref)
	if err != nil {
		return d, admitted.Image{}, err
	}
	passed, err := r.Admit(ctx, d.New)
	if err != nil {
		return d, passed, errors.Join(fmt.Errorf("verify delta %s: %w", ref, err), d.Close())
	}
	return d, passed, nil
}

// ApplyDelta writes a delta's target to an archive or layout: all of it if full
// is set, and else without the layers that the old image has.
func (e *Engine) ApplyDelta(ctx context.Context, ref, dest image.Ref, full bool, opts UseDeltaOptions) (delta.Exported, error) {
	if dest.Transport != image.NoTransport && !dest.Transport.IsFile() {
		return delta.Exported{}, fmt.Errorf("cannot write an image to %s: give a path, oci-archive:PATH or oci:PATH", dest)
	}
	r := e.resolver(ctx, opts.OpenOptions, dest.Location)
	d, _, err := admitDelta(ctx, r, ref)
	if err != nil {
		return delta.Exported{}, err
	}
	defer d.Close()
	base, err := r.OpenBase(ctx, d.Delta, opts.Base, d.HasDiffs() || full && len(d.Reused) > 0)
	if err != nil {
		return delta.Exported{}, fmt.Errorf("apply delta %s: %w", ref, err)
	}
	defer base.Close()
	result, err := d.Export(ctx, base, dest, full, r.Scratch)
	if err != nil {
		return result, fmt.Errorf("apply delta %s: %w", ref, err)
	}
	if result.Digest != result.Target {
		progress.Infof(ctx, "layers were compressed anew, so the digest is not %s; `sheaf delta import` keeps it, and the signatures", image.Short(result.Target))
	}
	return result, nil
}
