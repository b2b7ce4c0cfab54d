package engine

import (
	"context"
	"fmt"
	"slices"

	"github.com/sheaf/sheaf/internal/delta"
	"github.com/sheaf/sheaf/internal/image"
	"github.com/sheaf/sheaf/internal/image/trust/admitted"
	"github.com/sheaf/sheaf/internal/progress"
	"github.com/sheaf/sheaf/internal/resolve"
	"github.com/sheaf/sheaf/internal/store"
	"github.com/sheaf/sheaf/internal/transfer"
	"github.com/sheaf/sheaf/internal/view/podman"
)

// ImportDelta puts a delta's target into the store, under its original digest.
// If the old image is in a containers-storage, the target goes there instead.
func (e *Engine) ImportDelta(ctx context.Context, ref image.Ref, names []string, opts UseDeltaOptions) (Added, error) {
	r := e.resolver(ctx, opts.OpenOptions, "")
	d, passed, err := admitDelta(ctx, r, ref)
	if err != nil {
		return Added{}, err
	}
	defer d.Close()
	added, err := e.importDelta(ctx, r, d, passed, names, opts.Base)
	if err != nil {
		return added, fmt.Errorf("import delta %s: %w", ref, err)
	}
	progress.Infof(ctx, "imported the image with digest %s", added.Digest)
	if len(names) == 0 && opts.Base.Kind != resolve.FromContainerStorage {
		progress.Infof(ctx, "the image gets no name; give it one with `sheaf tag %s NAME` before the next prune", image.Short(added.ID))
	}
	return added, nil
}

func (e *Engine) importDelta(ctx context.Context, r *resolve.Resolver, d resolve.OpenedDelta, passed admitted.Image, names []string, where resolve.BaseOptions) (added Added, err error) {
	base, err := r.OpenBase(ctx, d.Delta, where, e.needsBase(ctx, d.Delta))
	if err != nil {
		return Added{}, err
	}
	defer base.Close()
	toPodman := where.Kind == resolve.FromContainerStorage
	if d.New.Remote != nil && !toPodman {
		st, openErr := e.Store(ctx)
		if openErr != nil {
			return Added{}, openErr
		}
		queue := transfer.QueuePayloads(ctx, st, d.Delta, d.New.Remote)
		defer func() {
			if _ = queue.Close(); err == nil {
				queue.Drop()
			}
		}()
	}
	img, err := d.Apply(ctx, base, r.Scratch)
	if err != nil {
		return Added{}, err
	}
	defer img.Close()
	if !toPodman {
		if added, err = e.add(ctx, passed.From(img.Source), AddOptions{Names: names}); err == nil && d.IsExact() {
			err = e.keepParses(ctx, img)
		}
		return added, err
	}
	if err := podman.Import(ctx, podman.Location{Root: where.Location}, img, names, e.scratchIn(where.Location)); err != nil {
		return Added{}, err
	}
	return describeAdded(img, names, store.Added{}), nil
}

// needsBase reports whether the store lacks anything that only the old image can give.
func (e *Engine) needsBase(ctx context.Context, d *delta.Delta) bool {
	layers, loose := d.Image.DistinctLayers(), d.Image.Loose
	if st, err := e.ExistingStore(ctx); err == nil && st != nil {
		layers, loose = st.Missing(d.Image)
	}
	return len(loose) > 0 || slices.ContainsFunc(layers, func(l image.Layer) bool { return d.HasDiffs() || !d.Carries(l) })
}
