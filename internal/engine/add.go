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

// Load stores the images of an archive or layout, if the signature policy allows
// them all; "-" is standard input.
func (e *Engine) Load(ctx context.Context, input image.Ref, open OpenOptions, opts AddOptions) (results []Added, err error) {
	if _, err := e.Store(ctx); err != nil {
		return nil, err
	}
	r := e.resolver(ctx, open, "")
	images, err := r.OpenAll(ctx, input)
	if err != nil {
		return nil, err
	}
	passed := make([]admitted.Image, len(images))
	for i, img := range images {
		defer img.Close()
		if err == nil {
			passed[i], err = r.Admit(ctx, img)
		}
	}
	if len(images) > 1 && len(opts.Names) > 0 {
		err = fmt.Errorf("%w; choose one of its %d as oci-archive:FILE:NAME", ErrNameForSeveral, len(images))
	}
	if err != nil {
		return nil, fmt.Errorf("load %s: %w", input, err)
	}
	for _, img := range passed {
		added, err := e.load(ctx, img, opts)
		if err != nil {
			return results, err
		}
		results = append(results, added)
	}
	return results, nil
}

// load is add for an image that comes with its compressed layers, which the
// settings may want compacted.
func (e *Engine) load(ctx context.Context, passed admitted.Image, opts AddOptions) (Added, error) {
	added, err := e.add(ctx, passed, opts)
	if err == nil && e.Settings.Compact && opts.KeepBlobs == nil {
		e.compactAdded(ctx, added)
	}
	return added, err
}

// AddGiven stores an image that a program has handed over, if the policy allows.
func (e *Engine) AddGiven(ctx context.Context, img *image.Image, open OpenOptions, opts AddOptions) (Added, error) {
	passed, err := e.resolver(ctx, open, "").Admit(ctx, resolve.Given(img))
	if err != nil {
		return Added{}, fmt.Errorf("store %s: %w", img, err)
	}
	return e.load(ctx, passed, opts)
}
