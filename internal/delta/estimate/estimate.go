// Package estimate owns the answer to what an update between two images would
// cost by each route, and what their build could do to make it smaller.
package estimate

import (
	"context"
	"fmt"
	"io"

	"github.com/opencontainers/go-digest"

	"github.com/sheaf/sheaf/internal/delta"
	"github.com/sheaf/sheaf/internal/image"
	"github.com/sheaf/sheaf/internal/tree"
)

// Result is what an update costs. The sizes are exact, since the deltas were made.
type Result struct {
	Source digest.Digest `json:"source"`
	Target digest.Digest `json:"target"`
	// The downloads: of all the new image's layers, of those that the old one
	// lacks, and of a delta in each format.
	Image    int64 `json:"image_bytes"`
	Layers   int64 `json:"layer_bytes"`
	OCIDelta int64 `json:"oci_delta_bytes"`
	Dense    int64 `json:"dense_bytes"`
	// Work is the seconds of CPU time that the dense delta declares.
	Work float64 `json:"dense_work_seconds"`
	// Costs are those of the dense delta.
	Costs  *delta.Costs `json:"dense_costs"`
	Advice []Advice     `json:"advice"`
}

// Make makes both kinds of delta in scratch space, measures them and drops them.
// It reads each image's layers from their source once.
func Make(ctx context.Context, old, target *image.Image, dense delta.DenseOptions, scratch image.Scratch) (Result, error) {
	result := Result{Source: old.Digest(), Target: target.Digest(), Image: target.Size()}
	before, err := unpackOnce(ctx, old, scratch)
	if err != nil {
		return result, err
	}
	after, err := unpackOnce(ctx, target, scratch)
	if err != nil {
		return result, err
	}
	plain, err := delta.Create(ctx, old, target, delta.CreateOptions{Format: delta.FormatOCIDelta, NoHints: true, Scratch: scratch})
	if err != nil {
		return result, err
	}
	result.Layers, result.OCIDelta = plain.Summary().ChangedSize, plain.Size()
	if err := plain.Close(); err != nil {
		return result, err
	}
	d, err := delta.Create(ctx, old, target, delta.CreateOptions{Format: delta.FormatDense, Dense: dense, Scratch: scratch})
	if err != nil {
		return result, err
	}
	defer d.Close()
	result.Dense, result.Work = d.Size(), d.Demand().Work.Seconds()
	if result.Costs, err = d.Costs(ctx, scratch); err != nil {
		return result, err
	}
	result.Advice, err = advise(ctx, before, after, result.Costs)
	return result, err
}

// unpackOnce returns an image's files. If that takes unpacking, the image reads
// its layers from scratch space from then on.
func unpackOnce(ctx context.Context, img *image.Image, scratch image.Scratch) (files *tree.Tree, err error) {
	if img.Source.Tree != nil {
		return img.Tree(ctx, scratch)
	}
	layers, err := img.Unpack(ctx, img.DistinctLayers(), scratch)
	if err != nil {
		return nil, fmt.Errorf("read %s: %w", img, err)
	}
	entries, tars := map[digest.Digest][]tree.Entry{}, map[digest.Digest]tree.Section{}
	for _, l := range layers {
		entries[l.DiffID], tars[l.DiffID] = l.Entries, l.Tar
	}
	if files, err = img.Merge(entries); err != nil {
		return nil, fmt.Errorf("read %s: %w", img, err)
	}
	img.Source.Tar = func(_ context.Context, l image.Layer) (io.ReadCloser, error) { return tars[l.DiffID].Open() }
	img.Source.Tree = func(context.Context, *image.Image) (*tree.Tree, error) { return files, nil }
	return files, nil
}
