package mirror

import (
	"context"
	"errors"
	"io"
	"path/filepath"
	"slices"

	"github.com/opencontainers/go-digest"

	"github.com/sheaf/sheaf/internal/delta"
	"github.com/sheaf/sheaf/internal/disk"
	"github.com/sheaf/sheaf/internal/download"
	"github.com/sheaf/sheaf/internal/image"
	"github.com/sheaf/sheaf/internal/progress"
	"github.com/sheaf/sheaf/internal/resolve"
	"github.com/sheaf/sheaf/internal/transfer"
	"github.com/sheaf/sheaf/internal/view/podman"
)

// On a host the old files are in the storage of the very tool that is updating.
// The mirror only reads that, and the layers that it rebuilds lie in nameless files
// until the tool has fetched them.

// onHost calls ready as soon as it knows which layers deltas will give.
func (u *update) onHost(ctx context.Context, ready func()) error {
	m := u.mirror
	u.parses = transfer.FindParses(ctx, u.remote, u.Digest)
	if err := m.updating.Acquire(ctx, 1); err != nil {
		return err
	}
	defer m.updating.Release(1)
	payloads := download.Dir{Path: filepath.Join(m.scratch.Dir, "payloads"), Locks: filepath.Join(m.scratch.Dir, "locks"), Scratch: m.scratch}
	if err := disk.MkdirAll(payloads.Path, 0o700); err != nil {
		return err
	}
	rebuilding, err := transfer.Rebuild(ctx, u.img, u.remote, transfer.RebuildOptions{
		Parses: u.parses, Payloads: payloads, PreferTime: m.opts.PreferTime,
		OpenBase: func(ctx context.Context, d *delta.Manifest) (delta.Base, error) {
			return m.opts.Resolver.OpenBase(ctx, &delta.Delta{Manifest: d}, m.opts.Host, true)
		},
	})
	if err != nil || rebuilding == nil {
		m.metrics.count(transfer.RouteLayers, 0)
		reason := "no delta with parses starts from an image on this host"
		if errors.Is(err, transfer.ErrLayersAreFaster) {
			reason, err = err.Error(), nil
		} else if err == nil {
			err = m.checkHost(ctx)
		}
		if err == nil {
			progress.Infof(ctx, "%s (%s): route %s, saved 0 B, since %s", u.name, image.Short(u.Digest), transfer.RouteLayers, reason)
		}
		return err
	}
	u.rebuilt.Store(rebuilding)
	ready()
	downloaded := u.fillAll(rebuilding.Layers)
	u.rebuilt.Store(nil)
	gave := map[digest.Digest]bool{}
	for _, l := range rebuilding.Layers {
		gave[l.Digest] = !slices.ContainsFunc(downloaded, func(d image.Layer) bool { return d.Digest == l.Digest })
	}
	m.mu.Lock()
	u.gave = gave
	m.mu.Unlock()
	u.report(ctx, rebuilding.Route, rebuilding.Download+u.exactCost(rebuilding.Layers, downloaded), image.TotalSize(rebuilding.Layers))
	if err := rebuilding.Close(); ctx.Err() != nil {
		return err // The payloads stay for the next run to go on with.
	}
	return disk.RemoveAll(payloads.Path)
}

// checkHost says why the host's storage cannot be read at all, or returns nil.
func (m *Mirror) checkHost(ctx context.Context) (err error) {
	switch host := m.opts.Host; host.Kind {
	case resolve.FromOSTreeRepo:
		_, err = resolve.OSTreeRepo(host.Location, m.scratch)
	case resolve.FromContainerStorage:
		err = podman.CheckReadable(ctx, podman.Location{Root: host.Location, ReadOnly: true})
	}
	return err
}

func (u *update) restoreOnHost(ctx context.Context, l image.Layer, w io.Writer) error {
	if u.parses.Cost(l) == l.Size {
		return image.NoBlob(l.Digest)
	}
	src := image.Source{BlobSource: image.Blobs{}, Parse: u.parses.Open}
	if r := u.rebuilt.Load(); r != nil && r.Gives(l) {
		src.Tar, src.Explain = r.Source.Tar, r.Source.Explain
	} else if host := u.mirror.opts.Host; host.Kind == resolve.FromContainerStorage {
		// podman can replay a layer that it has. An ostree repository keeps no tar headers.
		src.Tar = func(ctx context.Context, l image.Layer) (io.ReadCloser, error) {
			return podman.OpenLayer(ctx, podman.Location{Root: host.Location, ReadOnly: true}, l)
		}
	} else {
		return image.NoBlob(l.Digest)
	}
	return (&image.Image{Source: src}).Restore(ctx, w, l, u.mirror.scratch.Workers())
}
