package engine

import (
	"cmp"
	"context"
	"slices"

	"github.com/sheaf/sheaf/internal/host"
	"github.com/sheaf/sheaf/internal/progress"
	"github.com/sheaf/sheaf/internal/store"
	"github.com/sheaf/sheaf/internal/view/bootpin"
	"github.com/sheaf/sheaf/internal/view/bound"
	"github.com/sheaf/sheaf/internal/view/composefs"
)

// pins lists what is in use. It fails if any of that cannot be told.
func (e *Engine) pins(ctx context.Context, st *store.Store) ([]store.Pin, error) {
	mounted, err := composefs.Pins(st)
	if err != nil {
		return nil, err
	}
	h, err := host.Open(st, e.Settings.Boot)
	if err != nil {
		return nil, err
	}
	running, err := h.Pins()
	if err != nil {
		return nil, err
	}
	bootable, err := bootpin.Finder{Store: st, Boot: e.Settings.Boot, Open: e.views(st).Open}.Pins(ctx)
	if err != nil {
		return nil, err
	}
	vms, err := vmManager(st).Pins()
	if err != nil {
		return nil, err
	}
	return slices.Concat(mounted, running, bootable, vms), nil
}

// possiblePins is pins, but if those cannot be told it pins every image.
func (e *Engine) possiblePins(ctx context.Context, st *store.Store) ([]store.Pin, error) {
	if pins, err := e.pins(ctx, st); err == nil {
		return pins, nil
	}
	records, err := st.Records()
	pins := make([]store.Pin, len(records))
	for i, r := range records {
		pins[i].Manifest = r.Digest()
	}
	return pins, err
}

// wanted lists the named and the pinned images, and those that they bind.
func (e *Engine) wanted(ctx context.Context, st *store.Store) ([]store.Record, error) {
	records, err := st.Records()
	if err != nil {
		return nil, err
	}
	pins, err := e.pins(ctx, st)
	var wanted []store.Record
	if err == nil {
		wanted, err = bound.WithImages(st, slices.DeleteFunc(slices.Clone(records), func(r store.Record) bool {
			return len(r.Names) == 0 && !slices.ContainsFunc(pins, func(p store.Pin) bool { return p.Manifest == r.Digest() })
		}))
	}
	if err != nil && ctx.Err() == nil {
		progress.Warnf(ctx, "the views keep every image, since what is in use cannot be told: %v", err)
		return records, nil
	}
	return wanted, err
}

// allPins is pins, and those that any image of the store has on its bound images.
func (e *Engine) allPins(ctx context.Context, st *store.Store) ([]store.Pin, error) {
	records, err := st.Records()
	if err != nil {
		return nil, err
	}
	pins, err := e.pins(ctx, st)
	companions, boundErr := bound.Pins(st, records)
	return append(pins, companions...), cmp.Or(err, boundErr)
}
