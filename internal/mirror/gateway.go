package mirror

import (
	"context"
	"fmt"
	"io"
	"strings"

	"github.com/sheaf/sheaf/internal/image"
	"github.com/sheaf/sheaf/internal/image/registry"
	"github.com/sheaf/sheaf/internal/store"
	"github.com/sheaf/sheaf/internal/transfer"
)

// A gateway pulls each image that it serves into its store, as `sheaf pull --exact`
// would. There it is the base of the next delta, and is served when the link is down.

func (m *Mirror) withStore(ctx context.Context, use func(*store.Store) error) error {
	st, err := m.opts.OpenStore(ctx)
	if err != nil {
		return err
	}
	defer st.Close()
	return use(st)
}

// onGateway calls ready as soon as the store has the layers' tar streams.
func (u *update) onGateway(ctx context.Context, ready func()) error {
	m := u.mirror
	if m.upstreams.isDown(u.name) {
		return nil
	}
	var pulled transfer.Pulled
	var inexact []image.Layer
	err := m.withStore(ctx, func(st *store.Store) (err error) {
		missing, _ := st.Missing(u.img)
		if len(st.Inexact(u.img)) > 0 {
			u.parses = transfer.FindParses(ctx, u.remote, u.Digest)
		}
		if len(missing) > 0 {
			if err := m.updating.Acquire(ctx, 1); err != nil {
				return err
			}
			defer m.updating.Release(1)
		}
		pulled, err = u.pull(ctx, st, !u.parses.Cover(missing))
		inexact = st.Inexact(u.img)
		return err
	})
	if ready(); err != nil {
		return err
	}
	downloaded := u.fillAll(inexact)
	u.report(ctx, pulled.Route, pulled.Download+u.exactCost(inexact, downloaded), pulled.LayerBytes)
	return m.withStore(ctx, func(st *store.Store) error { return u.settle(ctx, st, pulled.Changed) })
}

func (u *update) pull(ctx context.Context, st *store.Store, layersOnly bool) (transfer.Pulled, error) {
	gate, err := u.mirror.opts.Resolver.RegistryGate(ctx, u.name)
	if err != nil {
		return transfer.Pulled{}, err
	}
	img := *u.img
	img.Origin, img.Names = registry.Scheme+u.name.String(), []string{u.name.String()}
	if u.index != nil {
		index := image.Artifact{Descriptor: u.index.Descriptor, Raw: u.index.Raw}
		img.Parents = []image.Artifact{index}
		img.Attach(index)
		img.Names[0] += platformMark + strings.ReplaceAll(image.PlatformOf(img.Config.Platform).String(), "/", "-")
	}
	opts := transfer.PullOptions{Add: store.AddOptions{KeepBlobs: true}, Gate: gate, LayersOnly: layersOnly, RefreshSignatures: true}
	opts.PreferTime, opts.Restores = u.mirror.opts.PreferTime, true
	// A name with a digest would keep its image for ever.
	if u.tag != "" && image.CheckName(img.Names[0]) == nil {
		opts.Add.Names = img.Names
	}
	return transfer.Pull(ctx, st, &img, u.remote, opts)
}

// settle keeps in the store the blobs that it cannot restore, and in the cache
// none that the store has.
func (u *update) settle(ctx context.Context, st *store.Store, changed bool) error {
	for _, l := range u.img.DistinctBlobs() {
		if st.HasLayer(l.DiffID) && !st.IsExact(l) {
			if err := st.AddBlob(ctx, u.img.Source, l, nil); err != nil {
				return fmt.Errorf("keep layer %s: %w", l, err)
			}
		}
		if file, _ := u.mirror.cache.openVerified(ctx, st.BlobPath(l.Digest), l.Descriptor); file != nil {
			_ = file.Close() // It was only read.
			u.mirror.cache.drop(l.Digest)
		}
	}
	if !changed || u.mirror.opts.Stored == nil {
		return nil
	}
	return u.mirror.opts.Stored(ctx, st)
}

func (u *update) restoreOnGateway(ctx context.Context, l image.Layer, w io.Writer) error {
	return u.mirror.withStore(ctx, func(st *store.Store) error {
		if !st.HasLayer(l.DiffID) {
			return image.NoBlob(l.Digest)
		}
		if st.HasParse(l.Digest) || !l.IsCompressed() {
			return (&image.Image{Source: st.Source()}).Restore(ctx, w, l, u.mirror.scratch.Workers())
		}
		parse, err := u.parses.Open(ctx, l)
		if err != nil {
			return err
		}
		defer parse.Close()
		return st.AddParse(ctx, l, parse, w)
	})
}
