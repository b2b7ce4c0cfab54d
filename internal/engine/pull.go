package engine

import (
	"context"
	"fmt"
	"path/filepath"

	"github.com/opencontainers/go-digest"

	"github.com/sheaf/sheaf/internal/disk"
	"github.com/sheaf/sheaf/internal/image"
	"github.com/sheaf/sheaf/internal/image/registry"
	"github.com/sheaf/sheaf/internal/image/trust"
	"github.com/sheaf/sheaf/internal/store"
	"github.com/sheaf/sheaf/internal/transfer"
)

// PullOptions says how to pull an image. The store gives the scratch space.
type PullOptions struct {
	OpenOptions
	AddOptions
	// Unnamed stores the image under no name, for whoever will pin it.
	Unnamed bool
	// VerifyKey is a PEM file. The image must be signed by a key in it, as well
	// as meet the policy.
	VerifyKey string
	// Repair lists diff_ids and loose blobs to fetch although the store has them.
	Repair []digest.Digest
	// The rest are as in transfer.PullOptions.
	RefreshSignatures, LayersOnly, SkipSpaceCheck, DryRun bool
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
func (e *Engine) Pull(ctx context.Context, source string, opts PullOptions) (Pulled, error) {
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
	return result, e.pullBoundImages(ctx, st, result.Digest, opts)
}

func (e *Engine) pullInto(ctx context.Context, st *store.Store, source string, opts PullOptions) (Pulled, error) {
	fail := func(err error) (Pulled, error) { return Pulled{}, fmt.Errorf("pull %s: %w", source, err) }
	byKey, err := trust.RequireKey(opts.VerifyKey)
	if err != nil {
		return fail(err)
	}
	client := e.registryClient(opts.OpenOptions)
	defer client.Close()
	img, required, err := e.openSource(ctx, st, client, source, opts.OpenOptions)
	if err != nil {
		return Pulled{}, err
	}
	defer img.Close()
	add := e.storeOptions(ctx, img, opts.AddOptions)
	if add.Repair = opts.Repair; opts.Unnamed {
		add.Names = nil
	}
	pulled, err := transfer.Pull(ctx, st, img, transfer.PullOptions{
		Add: add, Required: append(required, byKey...),
		RefreshSignatures: opts.RefreshSignatures, LayersOnly: opts.LayersOnly, SkipSpaceCheck: opts.SkipSpaceCheck, DryRun: opts.DryRun,
	})
	if err != nil {
		return fail(err)
	}
	result := Pulled{img.Origin, describeAdded(img, add.Names, pulled.Stored), pulled}
	result.NewLayers, result.Received = pulled.MissingLayers, client.Received()
	return result, nil
}

// openSource opens the source of a pull, and returns what the policy demands of it.
func (e *Engine) openSource(ctx context.Context, st *store.Store, client *registry.Client, source string, opts OpenOptions) (img *image.Image, required trust.Requirements, err error) {
	if inRegistry(source) {
		img, required, err = openRemote(ctx, client, source, opts, st)
	} else if required, err = localRequirements(source, opts); err == nil {
		opts.Scratch = st.Scratch()
		img, err = e.OpenImage(ctx, explicitPath(source), opts)
		return img, required, err
	}
	if err != nil {
		return nil, nil, fmt.Errorf("pull %s: %w", source, err)
	}
	return img, required, nil
}

// explicitPath spells a bare path so that no name in the store can match it.
func explicitPath(text string) string {
	if image.ParseRef(text).Transport == image.NoTransport && !spelledAsPath(text) {
		return "./" + text
	}
	return text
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
