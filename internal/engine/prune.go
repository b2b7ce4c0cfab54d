package engine

import (
	"context"
	"fmt"
	"slices"

	"github.com/sheaf/sheaf/internal/disk"
	"github.com/sheaf/sheaf/internal/progress"
	"github.com/sheaf/sheaf/internal/store"
	"github.com/sheaf/sheaf/internal/storepath"
	"github.com/sheaf/sheaf/internal/view/bound"
	"github.com/sheaf/sheaf/internal/view/composefs"
	diskview "github.com/sheaf/sheaf/internal/view/disk"
)

// PruneOptions says what Prune removes: see store.PruneOptions.
type PruneOptions struct{ All, Blobs, DryRun bool }

// Pruned says what a prune removed, or would.
type Pruned struct {
	DryRun  bool      `json:"dry_run"`
	Images  []Summary `json:"images"`
	Blobs   int       `json:"blobs"`
	Objects int       `json:"objects"`
	// Bytes is all that was freed. ViewBytes is the part of it that the views and
	// the disks of VMs did not share with the pool; a dry run cannot tell that.
	Bytes     int64 `json:"bytes"`
	ViewBytes int64 `json:"view_bytes"`
}

// Prune removes what no name or pin reaches.
func (e *Engine) Prune(ctx context.Context, opts PruneOptions) (Pruned, error) {
	result := Pruned{DryRun: opts.DryRun, Images: []Summary{}}
	st, err := e.storeToChange(ctx)
	if err != nil || st == nil {
		return result, err
	}
	prune, stored := e.pruneOptions(st), 0
	prune.All, prune.Blobs, prune.DryRun = opts.All, opts.Blobs, opts.DryRun
	prune.Pins = func(ctx context.Context) ([]store.Pin, error) {
		records, _ := st.Records() // the prune has just read them
		stored = len(records)
		return e.pins(ctx, st)
	}
	prune.Release = func(ctx context.Context, kept []store.Record) error {
		if len(kept) == stored {
			return e.release(ctx, st, kept) // it frees too little to be worth a walk of the views
		}
		before := ownBytesOfViews(ctx, st)
		err := e.release(ctx, st, kept)
		result.ViewBytes = max(before-ownBytesOfViews(ctx, st), 0)
		return err
	}
	pruned, err := st.Prune(ctx, prune)
	if err != nil {
		return result, fmt.Errorf("prune: %w", err)
	}
	for _, r := range pruned.Images {
		result.Images = append(result.Images, summarize(r))
	}
	slices.SortFunc(result.Images, byName)
	result.Blobs, result.Objects, result.Bytes = pruned.Blobs, pruned.Objects, pruned.Bytes+result.ViewBytes
	if opts.DryRun && len(pruned.Images) > 0 && slices.ContainsFunc(viewDirs, func(dir string) bool { return disk.Exists(st.Path(dir)) }) {
		progress.Infof(ctx, "a dry run does not count what the views and the disks of VMs would free")
	}
	return result, nil
}

func (e *Engine) pruneOptions(st *store.Store) store.PruneOptions {
	return store.PruneOptions{
		Companions: func(_ context.Context, kept []store.Record) ([]store.Pin, error) { return bound.Pins(st, kept) },
		Release:    func(ctx context.Context, kept []store.Record) error { return e.release(ctx, st, kept) },
	}
}

var viewDirs = []string{storepath.Podman, storepath.OSTree + "/repo", storepath.Disks}

// ownBytesOfViews leaves out the blocks that the views share, which count as the pool's.
func ownBytesOfViews(ctx context.Context, st *store.Store) (total int64) {
	var meter disk.Meter
	for _, dir := range viewDirs {
		size, _ := meter.Measure(ctx, st.Path(dir)) // it fails only when ctx ends, and then so does the prune
		total += size.Own
	}
	return total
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
