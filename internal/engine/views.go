package engine

import (
	"context"
	"fmt"
	"slices"

	"github.com/sheaf/sheaf/internal/ostree/repo"
	"github.com/sheaf/sheaf/internal/progress"
	"github.com/sheaf/sheaf/internal/settings"
	"github.com/sheaf/sheaf/internal/store"
	"github.com/sheaf/sheaf/internal/view"
	"github.com/sheaf/sheaf/internal/view/bootpin"
	"github.com/sheaf/sheaf/internal/view/bound"
	"github.com/sheaf/sheaf/internal/view/composefs"
	diskview "github.com/sheaf/sheaf/internal/view/disk"
	ostreeview "github.com/sheaf/sheaf/internal/view/ostree"
	"github.com/sheaf/sheaf/internal/view/podman"
)

func init() {
	changeHooks = append(changeHooks, syncViews)
	releaseHooks = append(releaseHooks, releaseViews)
	pinSources = append(pinSources, bootEntryPins)
}

// podmanDir is podman's view in the store.
const podmanDir = "containers"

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
		return podman.NewView(st.Path(podmanDir), st.Scratch())
	case view.OSTree:
		v := ostreeview.New(st.Dir())
		v.Jobs = repo.Jobs(e.Settings.Jobs)
		return v, nil
	case view.Disk:
		return diskview.New(st, func(ctx context.Context) ([]store.Pin, error) { return e.possiblePins(ctx, st) }), nil
	}
	return composefs.New(st), nil
}

// possiblePins is Pins, but if those cannot be told it pins every image.
func (e *Engine) possiblePins(ctx context.Context, st *store.Store) ([]store.Pin, error) {
	if pins, err := e.Pins(ctx, st); err == nil {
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
	pins, err := e.Pins(ctx, st)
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

func syncViews(ctx context.Context, e *Engine, st *store.Store) error {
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

func releaseViews(ctx context.Context, e *Engine, st *store.Store, kept []store.Record) error {
	views := e.views(st)
	views.Wanted = func(context.Context) ([]store.Record, error) { return bound.WithImages(st, kept) }
	trimViews(ctx, views)
	return context.Cause(ctx)
}

func bootEntryPins(ctx context.Context, e *Engine, st *store.Store) ([]store.Pin, error) {
	return bootpin.Finder{Store: st, Boot: e.Settings.Boot, Open: e.views(st).Open}.Pins(ctx)
}
