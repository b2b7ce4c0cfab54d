package engine

import (
	"context"
	"fmt"
	"slices"

	"github.com/opencontainers/go-digest"

	"github.com/sheaf/sheaf/internal/image"
	"github.com/sheaf/sheaf/internal/image/trust/admitted"
	"github.com/sheaf/sheaf/internal/progress"
	"github.com/sheaf/sheaf/internal/resolve"
	"github.com/sheaf/sheaf/internal/store"
)

// AddOptions says how an image enters the store.
type AddOptions struct {
	// Names replace those that the source gives the image.
	Names []string
	// KeepBlobs, if not nil, overrides the setting.
	KeepBlobs *bool
}

// Added says what entered the store.
type Added struct {
	Digest digest.Digest `json:"digest"`
	ID     digest.Digest `json:"id"`
	// Names are those given now; the image may have more.
	Names     []string `json:"names"`
	Layers    int      `json:"layers"`
	NewLayers int      `json:"new_layers"`
	NewFiles  int      `json:"new_files"`
	NewBytes  int64    `json:"new_bytes"`
}

// add puts an image into the store, and brings the views in step.
func (e *Engine) add(ctx context.Context, passed admitted.Image, opts AddOptions) (Added, error) {
	st, err := e.Store(ctx)
	if err != nil {
		return Added{}, err
	}
	img := passed.Image()
	add := e.storeOptions(ctx, img, opts)
	added, err := st.Add(ctx, passed, add)
	if err != nil {
		return Added{}, fmt.Errorf("store %s: %w", img, err)
	}
	noteBoundImages(ctx, st, img)
	return describeAdded(img, add.Names, added), e.changed(ctx, st)
}

func (e *Engine) storeOptions(ctx context.Context, img *image.Image, opts AddOptions) store.AddOptions {
	add := store.AddOptions{Names: opts.Names, KeepBlobs: e.Settings.KeepBlobs}
	if opts.KeepBlobs != nil {
		add.KeepBlobs = *opts.KeepBlobs
	}
	if len(add.Names) == 0 {
		add.Names = slices.DeleteFunc(slices.Clone(img.Names), func(name string) bool {
			err := image.CheckName(name)
			if err != nil {
				progress.Warnf(ctx, "not using the name that the source gives: %v", err)
			}
			return err != nil
		})
	}
	return add
}

func describeAdded(img *image.Image, names []string, added store.Added) Added {
	return Added{
		Digest: img.Digest(), ID: img.ID(), Names: append([]string{}, names...),
		Layers: len(img.DistinctLayers()), NewLayers: len(added.Fetched), NewFiles: added.Pool.Objects, NewBytes: added.Pool.Bytes,
	}
}

// Load stores an image from an archive or layout, if the signature policy
// allows; "-" is standard input.
func (e *Engine) Load(ctx context.Context, input image.Ref, open OpenOptions, opts AddOptions) (Added, error) {
	if _, err := e.Store(ctx); err != nil {
		return Added{}, err
	}
	r := e.resolver(ctx, open, "")
	img, err := r.Open(ctx, input, resolve.File)
	if err != nil {
		return Added{}, err
	}
	defer img.Close()
	passed, err := r.Admit(ctx, img)
	if err != nil {
		return Added{}, fmt.Errorf("load %s: %w", input, err)
	}
	added, err := e.add(ctx, passed, opts)
	if err == nil && e.Settings.Compact && opts.KeepBlobs == nil {
		e.compactAdded(ctx, added)
	}
	return added, err
}
