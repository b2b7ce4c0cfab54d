package store

import (
	"cmp"
	"context"
	"errors"
	"net/http"

	"github.com/sheaf/sheaf/internal/engine"
	"github.com/sheaf/sheaf/internal/mirror"
	"github.com/sheaf/sheaf/internal/resolve"
)

// MirrorOptions say what a mirror serves, and to whom.
type MirrorOptions struct {
	// Upstreams are the registries that it stands in for, each REGISTRY[/NAMESPACE].
	Upstreams []string
	// OSTreeRepo or ContainerStorage is the host's own storage, which the old files
	// are then read from. With neither, the mirror keeps what it serves in the store.
	OSTreeRepo, ContainerStorage string
	// CacheDir is where it works: by default in the store, or with a host's storage
	// among the user's caches. CacheSize bounds the layers that it keeps ready there;
	// 10 GB if 0.
	CacheDir  string
	CacheSize int64
	// AllowEveryone gives every image to every request, for a program that checks its
	// clients itself. Otherwise only loopback connections are served, and private images
	// only to root and to the user of this process.
	AllowEveryone bool
}

// A Mirror is a read-only registry that updates its clients by deltas, as `sheaf serve`
// does. Serve it at the root of a server, whose limits are the caller's to set.
type Mirror struct {
	mirror *mirror.Mirror
	engine *engine.Engine
}

// Mirror returns a mirror that works, and reports, until ctx ends or it is closed.
func (s *Store) Mirror(ctx context.Context, opts MirrorOptions) (*Mirror, error) {
	config := engine.MirrorOptions{OpenOptions: s.open, CacheDir: opts.CacheDir, CacheSize: cmp.Or(opts.CacheSize, mirror.DefaultCacheSize)}
	config.Access.Everyone = opts.AllowEveryone
	for _, text := range opts.Upstreams {
		if err := config.AddUpstream(text); err != nil {
			return nil, err
		}
	}
	switch {
	case opts.OSTreeRepo != "" && opts.ContainerStorage != "":
		return nil, errors.New("a mirror reads either an ostree repository or a containers-storage")
	case opts.OSTreeRepo != "":
		config.Host = resolve.BaseOptions{Kind: resolve.FromOSTreeRepo, Location: opts.OSTreeRepo}
	case opts.ContainerStorage != "":
		config.Host = resolve.BaseOptions{Kind: resolve.FromContainerStorage, Location: opts.ContainerStorage}
	}
	e, err := s.start(ctx)
	if err != nil {
		return nil, public(err)
	}
	m, err := e.Mirror(ctx, config)
	if err != nil {
		return nil, public(errors.Join(err, e.Close()))
	}
	return &Mirror{m, e}, nil
}

// ServeHTTP implements [http.Handler].
func (m *Mirror) ServeHTTP(w http.ResponseWriter, r *http.Request) { m.mirror.ServeHTTP(w, r) }

// Close stops the work that is under way. Shut the server down first.
func (m *Mirror) Close() error { return errors.Join(m.mirror.Close(), m.engine.Close()) }
