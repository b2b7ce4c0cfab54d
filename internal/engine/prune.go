package engine

import (
	"context"
	"fmt"
	"slices"

	"github.com/sheaf/sheaf/internal/store"
	"github.com/sheaf/sheaf/internal/view/bound"
	"github.com/sheaf/sheaf/internal/view/composefs"
	diskview "github.com/sheaf/sheaf/internal/view/disk"
)

// PruneOptions says what Prune removes: see store.PruneOptions.
type PruneOptions struct{ All, Blobs, DryRun bool }

// Pruned says what a prune removed, or would. Bytes counts blobs, objects and
// unfinished downloads, not views.
type Pruned struct {
	DryRun  bool      `json:"dry_run"`
	Images  []Summary `json:"images"`
	Blobs   int       `json:"blobs"`
	Objects int       `json:"objects"`
	Bytes   int64     `json:"bytes"`
}

// Prune removes what no name or pin reaches.
func (e *Engine) Prune(ctx context.Context, opts PruneOptions) (Pruned, error) {
	result := Pruned{DryRun: opts.DryRun, Images: []Summary{}}
	st, err := e.ExistingStore(ctx)
	if err != nil || st == nil {
		return result, err
	}
	pruned, err := st.Prune(ctx, store.PruneOptions{
		All: opts.All, Blobs: opts.Blobs, DryRun: opts.DryRun,
		Pins:       func(ctx context.Context) ([]store.Pin, error) { return e.pins(ctx, st) },
		Companions: func(_ context.Context, kept []store.Record) ([]store.Pin, error) { return bound.Pins(st, kept) },
		Release:    func(ctx context.Context, kept []store.Record) error { return e.release(ctx, st, kept) },
	})
	if err != nil {
		return result, fmt.Errorf("prune: %w", err)
	}
	for _, r := range pruned.Images {
		result.Images = append(result.Images, summarize(r))
	}
	slices.SortFunc(result.Images, byName)
	result.Blobs, result.Objects, result.Bytes = pruned.Blobs, pruned.Objects, pruned.Bytes
	return result, nil
}

// release drops what was derived from the images that a prune does not keep.
// Mounts, hosts and VMs make composefs images and disks in any store, unified or not.
func (e *Engine) release(ctx context.Context, st *store.Store, kept []store.Record) error {
	for _, drop := range []func(*store.Store, []store.Record) error{bound.Retain, composefs.Release, diskview.Release} {
		if err := drop(st, kept); err != nil {
			return err
		}
	}
	views := e.views(st)
	views.Wanted = func(context.Context) ([]store.Record, error) { return bound.WithImages(st, kept) }
	if trimViews(ctx, views); ctx.Err() != nil {
		return context.Cause(ctx)
	}
	return vmManager(st).Sweep(ctx)
}
