package engine

import (
	"context"
	"fmt"
	"slices"

	"github.com/sheaf/sheaf/internal/build"
	"github.com/sheaf/sheaf/internal/image"
	"github.com/sheaf/sheaf/internal/image/trust"
)

// BuildOptions says what to build, and how to store it.
type BuildOptions struct {
	Recipe build.Recipe
	Names  []string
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
	if err != nil {
		return Added{}, err
	}
	defer img.Close()
	img.Names = opts.Names
	var add AddOptions
	if !slices.ContainsFunc(img.Layers, func(l image.Layer) bool { return l.Digest != l.DiffID }) {
		add.KeepBlobs = new(false) // they are not compressed, so the pool replays them exactly
	}
	return e.add(ctx, trust.BuiltHere(img), add)
}
