package engine

import (
	"context"
	"slices"

	"github.com/sheaf/sheaf/internal/delta"
	"github.com/sheaf/sheaf/internal/image"
	"github.com/sheaf/sheaf/internal/image/trust/admitted"
	"github.com/sheaf/sheaf/internal/resolve"
	"github.com/sheaf/sheaf/internal/store"
	"github.com/sheaf/sheaf/internal/transfer"
	"github.com/sheaf/sheaf/internal/view/podman"
)

// importDelta applies one delta, into the store or the containers-storage that has its old image.
func (e *Engine) importDelta(ctx context.Context, r *resolve.Resolver, d resolve.OpenedDelta, passed admitted.Image, names []string, where resolve.BaseOptions) (added Added, err error) {
	base, err := r.OpenBase(ctx, d.Delta, where, e.needsBase(ctx, d.Delta))
	if err != nil {
		return Added{}, err
	}
	defer base.Close()
	d.Announce(ctx, base.Image)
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
