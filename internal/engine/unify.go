package engine

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/sheaf/sheaf/internal/progress"
	"github.com/sheaf/sheaf/internal/settings"
	"github.com/sheaf/sheaf/internal/store"
	"github.com/sheaf/sheaf/internal/storepath"
	"github.com/sheaf/sheaf/internal/view"
	"github.com/sheaf/sheaf/internal/view/bootpin"
	"github.com/sheaf/sheaf/internal/view/podman"
)

// UnifyOptions says which views a store keeps, and how.
type UnifyOptions struct {
	// Views, if empty, are those that the store keeps already, or else the default ones.
	Views []view.Name
	// AllowCopy accepts views that cannot share extents with the pool. A store
	// remembers it.
	AllowCopy bool
	// ConfigurePodman adds podman's view to storage.conf.
	ConfigurePodman bool
}

// Unified is the state of a store after Unify.
type Unified struct {
	view.Result
	Podman *PodmanAccess `json:"podman,omitempty"`
}

// PodmanAccess says how podman gets to see its view.
type PodmanAccess struct {
	// Store belongs in additionalimagestores, as Setting has it.
	Store   string `json:"store"`
	Setting string `json:"setting"`
	// Configured is the storage.conf that was made to have it, if any.
	Configured string `json:"configured,omitempty"`
}

// ErrNoPodmanView says that podman was to be configured for a store without its view.
var ErrNoPodmanView = errors.New("configuring podman needs the podman view")

// Unify turns unified storage on, or changes its views.
func (e *Engine) Unify(ctx context.Context, opts UnifyOptions) (Unified, error) {
	// The flags decide for a store that this makes, so the setting must not act first.
	opts.AllowCopy = opts.AllowCopy || e.Settings.Install.Storage.Unified == settings.UnifiedWithCopy
	e.Settings.Install.Storage.Unified = settings.UnifiedDisabled
	if err := podman.CanWrite(); err != nil && opts.ConfigurePodman {
		return Unified{}, fmt.Errorf("configure podman: its view cannot be kept: %w", err)
	}
	st, err := e.Store(ctx)
	if err != nil {
		return Unified{}, err
	}
	result, err := e.unify(ctx, st, opts)
	if err != nil {
		return result, fmt.Errorf("unify %s: %w", st.Dir(), err)
	}
	return result, nil
}

func (e *Engine) unify(ctx context.Context, st *store.Store, opts UnifyOptions) (result Unified, err error) {
	mark, err := view.ReadMark(st)
	if err != nil && !errors.Is(err, view.ErrBadMark) {
		return result, err
	}
	if len(opts.Views) > 0 {
		mark.Views = opts.Views
	} else if !mark.On() {
		mark.Views = defaultViews(ctx)
	}
	if mark.Unified = max(mark.Unified, settings.UnifiedEnabled); opts.AllowCopy {
		mark.Unified = settings.UnifiedWithCopy
	}
	withPodman := slices.Contains(mark.Views, view.Podman)
	var config podman.Config
	if opts.ConfigurePodman {
		if !withPodman {
			return result, ErrNoPodmanView
		}
		if config, err = podman.FindConfig(); err != nil {
			return result, err
		}
		if err := config.Prepare(); err != nil {
			return result, err
		}
	}
	if result.Result, err = e.views(st).Unify(ctx, mark); err != nil {
		return result, err
	}
	warnOfUnfit(ctx, result.Result)
	if !withPodman {
		return result, nil
	}
	result.Podman = &PodmanAccess{Store: st.Path(storepath.Podman), Setting: podman.Setting(st.Path(storepath.Podman))}
	if !opts.ConfigurePodman {
		return result, nil
	}
	if _, err := config.AddStore(result.Podman.Store); err != nil {
		return result, fmt.Errorf("the views are ready, but podman is not configured: %w", err)
	}
	result.Podman.Configured = config.Path
	return result, nil
}

// UnifyOff turns unified storage off, and empties the views. No image leaves the store.
func (e *Engine) UnifyOff(ctx context.Context) (view.Result, error) {
	st, err := e.storeToChange(ctx)
	if err != nil || st == nil {
		return view.Off(), err
	}
	result, err := e.unifyOff(ctx, st)
	if err != nil {
		return result, fmt.Errorf("turn off unified storage in %s: %w", st.Dir(), err)
	}
	return result, nil
}

func (e *Engine) unifyOff(ctx context.Context, st *store.Store) (view.Result, error) {
	mark, err := view.ReadMark(st)
	if errors.Is(err, view.ErrBadMark) {
		mark.Views = defaultViews(ctx)
	} else if err != nil || !mark.On() {
		return view.Off(), err
	}
	views := e.views(st)
	booted, err := bootpin.Finder{Store: st, Boot: e.Settings.Boot, Open: views.Open}.Pins(ctx)
	if err != nil {
		return view.Off(), err
	}
	return views.TurnOff(ctx, mark.Views, booted)
}

// defaultViews leaves out podman's where this process could not keep it.
func defaultViews(ctx context.Context) []view.Name {
	err := podman.CanWrite()
	if err != nil {
		progress.Warnf(ctx, "leaving out the podman view: %v", err)
	}
	return slices.DeleteFunc(view.DefaultNames(), func(name view.Name) bool { return name == view.Podman && err != nil })
}

// unifyNewStore follows the setting [install.storage] unified.
func (e *Engine) unifyNewStore(ctx context.Context, st *store.Store) error {
	setting := e.Settings.Install.Storage.Unified
	if setting == settings.UnifiedDisabled {
		return nil
	}
	if _, err := e.unify(ctx, st, UnifyOptions{AllowCopy: setting == settings.UnifiedWithCopy}); err != nil {
		return fmt.Errorf("the new store %s is not unified, although the settings say %q: %w", st.Dir(), setting, err)
	}
	return nil
}

// Sync makes the views match the wanted images. It makes no store.
func (e *Engine) Sync(ctx context.Context) (view.Result, error) {
	st, err := e.storeToChange(ctx)
	if err != nil || st == nil {
		return view.Off(), err
	}
	result, err := e.views(st).Sync(ctx)
	if err != nil {
		return result, fmt.Errorf("sync %s: %w", st.Dir(), err)
	}
	warnOfUnfit(ctx, result)
	return result, nil
}
