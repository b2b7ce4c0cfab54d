package engine

import (
	"context"
	"fmt"
	"slices"

	"github.com/sheaf/sheaf/internal/store"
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
		Pins: func(ctx context.Context) ([]store.Pin, error) { return e.Pins(ctx, st) },
		Companions: func(ctx context.Context, kept []store.Record) (all []store.Pin, _ error) {
			for _, source := range companionSources {
				pins, err := source(ctx, e, st, kept)
				if err != nil {
					return nil, err
				}
				all = append(all, pins...)
			}
			return all, nil
		},
		Release: func(ctx context.Context, kept []store.Record) error {
			for _, hook := range releaseHooks {
				if err := hook(ctx, e, st, kept); err != nil {
					return err
				}
			}
			return nil
		},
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
