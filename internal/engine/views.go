package engine

import (
	"context"
	"fmt"

	"github.com/sheaf/sheaf/internal/ostree/repo"
	"github.com/sheaf/sheaf/internal/progress"
	"github.com/sheaf/sheaf/internal/settings"
	"github.com/sheaf/sheaf/internal/store"
	"github.com/sheaf/sheaf/internal/storepath"
	"github.com/sheaf/sheaf/internal/view"
	"github.com/sheaf/sheaf/internal/view/bound"
	"github.com/sheaf/sheaf/internal/view/composefs"
	diskview "github.com/sheaf/sheaf/internal/view/disk"
	ostreeview "github.com/sheaf/sheaf/internal/view/ostree"
	"github.com/sheaf/sheaf/internal/view/podman"
)

func (e *Engine) views(st *store.Store) *view.Set {
	return &view.Set{
		Store: st,
		Open:  func(name view.Name) (view.View, error) { return e.openView(st, name) },
		Wanted: func(ctx context.Context) ([]store.Record, error) {
			return e.wanted(ctx, st)
		},
	}
}

func (e *Engine) openView(st *store.Store, name view.Name) (view.View, error) {
	switch name {
	case view.Podman:
		// The storage library writes locks and lists even when it only reads.
		if err := store.CheckOwner(st.Dir()); err != nil {
			return nil, err
		}
		return podman.NewView(st.Path(storepath.Podman), st.Scratch())
	case view.OSTree:
		v := ostreeview.New(st.Dir())
		v.Jobs, v.Reserve = repo.Jobs(e.Settings.Jobs), int64(e.Settings.MinFreeSpace)
		return v, nil
	case view.Disk:
		return diskview.New(st, func(ctx context.Context) ([]store.Pin, error) { return e.possiblePins(ctx, st) }), nil
	}
	return composefs.New(st), nil
}

// changed follows every change to images or names. It binds an image that has
// just got a name that a host waits for, and brings the views in step.
func (e *Engine) changed(ctx context.Context, st *store.Store) error {
	records, err := st.Records()
	if err != nil {
		return err
	}
	if err := bound.Settle(st, records); err != nil {
		progress.Warnf(ctx, "record bound images: %v", err)
	}
	result, err := e.views(st).Sync(ctx)
	if err != nil {
		return fmt.Errorf("the store has changed, but its views are behind until `sheaf sync` succeeds: %w", err)
	}
	if setting := e.Settings.Install.Storage.Unified; !result.On() && setting != settings.UnifiedDisabled {
		progress.Infof(ctx, "the setting unified = %q acts only on a new store; run `sheaf unify` for this one", setting)
	}
	warnOfUnfit(ctx, result)
	return nil
}

func warnOfUnfit(ctx context.Context, result view.Result) {
	for _, v := range result.Views {
		for _, unfit := range v.Unfit {
			progress.Warnf(ctx, "%s is left out of the %s view: %s", unfit.Image, v.Name, unfit.Reason)
		}
	}
}

// trimViews only warns, since rm and prune must work whatever state a view is in.
// What stays behind in one holds its own references to its extents.
func trimViews(ctx context.Context, views *view.Set) {
	if err := views.Trim(ctx); err != nil {
		progress.Warnf(ctx, "a view keeps images that are no longer wanted until `sheaf sync` succeeds: %v", err)
	}
}
