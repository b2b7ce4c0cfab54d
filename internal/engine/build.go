package engine

import (
	"cmp"
	"context"
	"fmt"
	"slices"

	"github.com/sheaf/sheaf/internal/build"
	"github.com/sheaf/sheaf/internal/format/compression"
	"github.com/sheaf/sheaf/internal/image"
	"github.com/sheaf/sheaf/internal/image/trust"
)

// BuildOptions says what to build, and how to store it.
type BuildOptions struct {
	Recipe build.Recipe
	Names  []string
	// Layers is the compression of the layers; gzip if empty.
	Layers compression.Kind
	// VM adds a kernel, an initrd and a root with that Compression.
	VM          bool
	Compression build.Compression
}

// Build runs a Containerfile and stores the result, whole or not at all.
func (e *Engine) Build(ctx context.Context, opts BuildOptions) (Added, error) {
	added, err := e.build(ctx, opts)
	if err != nil {
		return added, fmt.Errorf("build %s: %w", opts.Recipe.Context, err)
	}
	return added, nil
}

func (e *Engine) build(ctx context.Context, opts BuildOptions) (Added, error) {
	recipe, err := opts.Recipe.Resolve()
	if err == nil && opts.VM {
		err = opts.Compression.Available(ctx)
	}
	if err != nil {
		return Added{}, err
	}
	st, err := e.Store(ctx)
	if err != nil {
		return Added{}, err
	}
	work, err := st.TempDir(ctx)
	if err != nil {
		return Added{}, err
	}
	defer work.Remove()
	img, err := build.Run(ctx, recipe, work.Path, st.Scratch())
	if err == nil && opts.VM {
		img, err = build.ForVM(ctx, img, opts.Compression, work.Path, st.Scratch())
	}
	if err == nil {
		img, err = build.Compress(ctx, img, cmp.Or(opts.Layers, compression.Gzip), st.Scratch())
	}
	if err != nil {
		return Added{}, err
	}
	defer img.Close()
	img.Names = opts.Names
	// The blobs exist nowhere else, so the store keeps them or their parses whatever the
	// settings say, also for layers that the pool has. Plain layers it replays exactly.
	for _, l := range st.Inexact(img) {
		if !st.HasLayer(l.DiffID) {
			continue
		}
		if err := st.AddBlob(ctx, img.Source, l, nil); err != nil {
			return Added{}, err
		}
	}
	compressed := slices.ContainsFunc(img.Layers, image.Layer.IsCompressed)
	added, err := e.add(ctx, trust.BuiltHere(img), AddOptions{KeepBlobs: &compressed})
	if err == nil && compressed && (e.Settings.Compact || !e.Settings.KeepBlobs) {
		e.compactAdded(ctx, added)
	}
	return added, err
}
