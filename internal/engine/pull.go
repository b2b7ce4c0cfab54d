package engine

import (
	"context"
	"fmt"
	"path/filepath"

	"github.com/sheaf/sheaf/internal/disk"
	"github.com/sheaf/sheaf/internal/image"
	"github.com/sheaf/sheaf/internal/resolve"
	"github.com/sheaf/sheaf/internal/settings"
	"github.com/sheaf/sheaf/internal/store"
	"github.com/sheaf/sheaf/internal/transfer"
)

// PullOptions says how to pull an image.
type PullOptions struct {
	OpenOptions
	AddOptions
	// Unnamed stores the image under no name, for whoever will pin it.
	Unnamed bool
	// The rest are as in transfer.PullOptions.
	Exact, RefreshSignatures, LayersOnly, SkipSpaceCheck, DryRun bool
}

// Pulled says what a pull did, or in a dry run would do.
type Pulled struct {
	// Source is a reference from which the image can be pulled again, if any.
	Source string `json:"source"`
	Added
	transfer.Pulled
}

// Pull stores an image from a registry, by the cheapest route, or from any
// other kind of reference. A bare name that is not a path means a registry.
func (e *Engine) Pull(ctx context.Context, source image.Ref, opts PullOptions) (Pulled, error) {
	st, release, err := e.storeForPull(ctx, opts.DryRun)
	if err != nil {
		return Pulled{}, err
	}
	defer release()
	result, err := e.pullInto(ctx, st, source, opts)
	if err != nil || opts.DryRun {
		return result, err
	}
	if err := e.changed(ctx, st); err != nil || opts.Unnamed {
		return result, err
	}
	err = e.pullBoundImages(ctx, st, result.Digest, opts)
	// An exact pull keeps the layers that it downloads whole, at least until now.
	asked := opts.KeepBlobs != nil && *opts.KeepBlobs
	if result.Changed && !asked && (e.Settings.Compact || opts.Exact && (opts.KeepBlobs != nil || !e.Settings.KeepBlobs)) {
		e.compactAdded(ctx, result.Added)
	}
	return result, err
}

func (e *Engine) pullInto(ctx context.Context, st *store.Store, source image.Ref, opts PullOptions) (Pulled, error) {
	r := e.resolver(ctx, opts.OpenOptions, "")
	r.Held, r.Verb = st, "pull"
	img, err := r.Open(ctx, source, resolve.FileOrRegistry)
	if err != nil {
		return Pulled{}, err
	}
	defer img.Close()
	gate, err := r.Gate(ctx, img)
	if err != nil {
		return Pulled{}, fmt.Errorf("pull %s: %w", source, err)
	}
	add := e.storeOptions(ctx, img.Image, opts.AddOptions)
	if opts.Unnamed {
		add.Names = nil
	}
	pulled, err := transfer.Pull(ctx, st, img.Image, img.Remote, transfer.PullOptions{
		Add: add, Gate: gate, Exact: opts.Exact,
		RefreshSignatures: opts.RefreshSignatures, LayersOnly: opts.LayersOnly, SkipSpaceCheck: opts.SkipSpaceCheck, DryRun: opts.DryRun,
		PreferTime: e.Settings.Prefer == settings.PreferTime,
	})
	if err != nil {
		return Pulled{}, fmt.Errorf("pull %s: %w", source, err)
	}
	result := Pulled{img.Origin, describeAdded(img.Image, add.Names, pulled.Stored), pulled}
	result.NewLayers, result.Received = pulled.MissingLayers, r.Client.Received()
	return result, nil
}

// storeForPull opens the store. A dry run makes none: where there is none, it
// plans against an empty one on the same filesystem, which release removes.
func (e *Engine) storeForPull(ctx context.Context, dryRun bool) (st *store.Store, release func(), err error) {
	if !dryRun || store.Exists(e.StoreDir) {
		st, err = e.Store(ctx)
		return st, func() {}, err
	}
	dir := disk.TempName(filepath.Join(disk.Nearest(e.StoreDir), "sheaf"))
	if st, err = store.Open(ctx, dir, store.Options{Create: true, Reserve: e.scratchIn("").Reserve}); err != nil {
		_ = disk.RemoveAll(dir)
		return nil, nil, err
	}
	return st, func() {
		_ = st.Close()
		_ = disk.RemoveAll(dir)
	}, nil
}
