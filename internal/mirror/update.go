package mirror

import (
	"cmp"
	"context"
	"fmt"
	"io"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/opencontainers/go-digest"
	v1 "github.com/opencontainers/image-spec/specs-go/v1"
	"go.podman.io/image/v5/docker/reference"
	"golang.org/x/sync/errgroup"

	"github.com/sheaf/sheaf/internal/image"
	"github.com/sheaf/sheaf/internal/image/registry"
	"github.com/sheaf/sheaf/internal/progress"
	"github.com/sheaf/sheaf/internal/transfer"
)

// keepUpdate is how long an update is remembered after it has ended, so that the
// requests for an image's other layers do not start it again.
const keepUpdate = 10 * time.Minute

// An update is the work for one image whose layers a client has asked for.
type update struct {
	*servedManifest
	mirror *Mirror
	name   reference.Named
	// passive says that only what is at hand is restored, and nothing is fetched.
	passive bool

	// prepared is closed when restore can be called, and the fields below are set.
	prepared chan struct{}
	img      *image.Image // nil if it could not be read
	remote   *registry.Remote
	parses   transfer.Parses
	// rebuilt has the tar streams that deltas give on a host, until they are done with.
	rebuilt atomic.Pointer[transfer.Rebuilding]
	// gave are the blobs that it has rebuilt, once it has ended. The mirror's lock guards it.
	gave map[digest.Digest]bool
}

// updateOf returns the update of the image that has a layer. It starts one if there
// is none, or if the last one rebuilt the layer and that has been let go since.
func (m *Mirror) updateOf(manifest *servedManifest, layer digest.Digest, passive bool) *update {
	name := manifest.name()
	key := fmt.Sprint(name, manifest.Digest, passive)
	m.mu.Lock()
	defer m.mu.Unlock()
	if u := m.updates[key]; u != nil && (!u.gave[layer] || m.fills[layer] != nil) {
		return u
	}
	u := &update{servedManifest: manifest, mirror: m, name: name, passive: passive, prepared: make(chan struct{})}
	m.updates[key] = u
	m.run(func(ctx context.Context) {
		keep := keepUpdate
		if err := u.run(ctx); err != nil && ctx.Err() == nil {
			progress.Warnf(ctx, "%s: its layers come as they are, since %v", name, err)
			keep = downTime
		}
		m.later(keep, func() {
			m.mu.Lock()
			defer m.mu.Unlock()
			if m.updates[key] == u {
				delete(m.updates, key)
			}
		})
	})
	return u
}

// fetches reports whether there is an update, and it is not passive.
func (u *update) fetches() bool { return u != nil && !u.passive }

func (u *update) run(ctx context.Context) error {
	m := u.mirror
	ready := sync.OnceFunc(func() { close(u.prepared) })
	defer ready()
	if u.passive && m.cache == nil {
		return nil
	}
	if err := u.readImage(ctx); err != nil || u.passive {
		return err
	}
	if m.cache != nil {
		return u.onGateway(ctx, ready)
	}
	return u.onHost(ctx, ready)
}

func (u *update) readImage(ctx context.Context) error {
	config, err := image.ReadBlob(ctx, u, u.parts[0], image.MaxConfigSize)
	if err != nil {
		return fmt.Errorf("read config: %w", err)
	}
	repo, err := u.mirror.upstreams.to(u.repository, false)
	if err != nil {
		return err
	}
	u.remote = repo.Remote(u.name, u.Manifest)
	u.img, err = image.New(u.Raw, config, image.Source{BlobSource: u})
	return err
}

// Blob implements image.BlobSource with the upstream's blobs. On a gateway, a
// client that wants one meanwhile shares the download.
func (u *update) Blob(ctx context.Context, desc v1.Descriptor) (io.ReadCloser, error) {
	m, blob := u.mirror, wanted{Descriptor: desc, repository: u.repository}
	if desc.Size == image.UnknownSize {
		return u.remote.Blob(ctx, desc)
	}
	if file := m.ready(ctx, desc); file != nil {
		return file, nil
	}
	return image.Pipe(ctx, func(ctx context.Context, w io.Writer) error {
		return m.deliver(ctx, &delivery{w: w, end: desc.Size, begin: func() {}, flush: func() {}}, blob, false)
	}), nil
}

// restore writes the blob of a layer without downloading it, or fails with image.ErrNoBlob.
func (u *update) restore(ctx context.Context, blob digest.Digest, w io.Writer) error {
	m := u.mirror
	if u.img == nil {
		return image.NoBlob(blob)
	}
	if err := m.restoring.Acquire(ctx, 1); err != nil {
		return err
	}
	defer m.restoring.Release(1)
	l := u.img.Layers[slices.IndexFunc(u.img.Layers, func(l image.Layer) bool { return l.Digest == blob })]
	if m.cache != nil {
		return u.restoreOnGateway(ctx, l, w)
	}
	return u.restoreOnHost(ctx, l, w)
}

// fillAll makes the layers ready before they are asked for, the largest first so
// that no core waits for a late one. It returns those that were not rebuilt.
func (u *update) fillAll(layers []image.Layer) (downloaded []image.Layer) {
	layers = slices.SortedStableFunc(slices.Values(layers), func(a, b image.Layer) int { return cmp.Compare(b.Size, a.Size) })
	var mu sync.Mutex
	var group errgroup.Group
	group.SetLimit(image.ParsesAtOnce + 1)
	for _, l := range layers {
		group.Go(func() error {
			f := u.mirror.fillOf(wanted{l.Descriptor, u.repository, u}, false)
			defer u.mirror.release(f)
			err := f.wait()
			if state, _ := f.look(); err != nil || state.arrived > 0 {
				mu.Lock()
				defer mu.Unlock()
				downloaded = append(downloaded, l)
			}
			return nil
		})
	}
	_ = group.Wait()
	return downloaded
}

// report logs and counts an image: its route, what that downloaded, and the size
// of the layers that it gave.
func (u *update) report(ctx context.Context, route transfer.Route, downloaded, layers int64) {
	saved := max(layers-downloaded, 0)
	u.mirror.metrics.count(route, saved)
	progress.Infof(ctx, "%s (%s): route %s, downloaded %s for %s of layers, saved %s",
		u.name, image.Short(u.Digest), route, progress.Bytes(downloaded), progress.Bytes(layers), progress.Bytes(saved))
}

// exactCost is what it took, beyond their tar streams, to have the blobs of layers.
func (u *update) exactCost(layers, downloaded []image.Layer) (n int64) {
	for _, l := range layers {
		if slices.ContainsFunc(downloaded, func(d image.Layer) bool { return d.Digest == l.Digest }) {
			n += l.Size
		} else {
			n += u.parses.Cost(l)
		}
	}
	return n
}
