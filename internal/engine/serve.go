package engine

import (
	"cmp"
	"context"
	"fmt"
	"os"
	"path/filepath"

	"github.com/sheaf/sheaf/internal/mirror"
	"github.com/sheaf/sheaf/internal/progress"
	"github.com/sheaf/sheaf/internal/resolve"
	"github.com/sheaf/sheaf/internal/store"
)

// MirrorOptions say what a mirror serves, and to whom.
type MirrorOptions struct {
	OpenOptions
	Upstreams []mirror.Upstream
	Access    mirror.Access
	// Host, if it has a Kind, is where the old files are. Otherwise the mirror is a
	// gateway, and keeps images in the store.
	Host resolve.BaseOptions
	// CacheDir is where the mirror works: by default in the store, or for a host
	// among the user's caches.
	CacheDir  string
	CacheSize int64
}

// Mirror returns a mirror, which has the store open only while it uses it. Close
// it before the engine.
func (e *Engine) Mirror(ctx context.Context, opts MirrorOptions) (*mirror.Mirror, error) {
	config := mirror.Options{Upstreams: opts.Upstreams, Access: opts.Access, Host: opts.Host, Dir: opts.CacheDir, CacheSize: opts.CacheSize}
	if opts.Host.Kind == "" {
		st, err := e.Store(ctx)
		if err != nil {
			return nil, err
		}
		config.StoreDir, config.Dir = st.Dir(), cmp.Or(config.Dir, st.Path(store.MirrorCache))
		config.OpenStore, config.Stored = st.Reopen, e.changed
		if err := e.Close(); err != nil {
			return nil, err
		}
	} else if config.Dir == "" {
		caches, err := os.UserCacheDir()
		if os.Geteuid() == 0 {
			caches, err = "/var/cache", nil
		}
		if err != nil {
			return nil, err
		}
		config.Dir = filepath.Join(caches, "sheaf/mirror")
	}
	config.Resolver = e.resolver(ctx, opts.OpenOptions, filepath.Join(config.Dir, "blob"))
	return mirror.New(ctx, config)
}

// Serve runs a mirror until ctx ends, or it has been idle for long enough.
func (e *Engine) Serve(ctx context.Context, opts MirrorOptions, server mirror.ServerOptions) error {
	opts.Access.Certificates = server.ClientCA != ""
	s, err := mirror.Listen(server, opts.Access)
	if err != nil {
		return fmt.Errorf("serve: %w", err)
	}
	defer s.Close()
	m, err := e.Mirror(ctx, opts)
	if err != nil {
		return fmt.Errorf("serve: %w", err)
	}
	defer m.Close()
	if err := m.Check(ctx); err != nil && !mirror.FromSystemd() {
		return fmt.Errorf("serve: %w", err)
	} else if err != nil {
		// The client that is waiting must get an answer, and podman may have no storage yet.
		progress.Warnf(ctx, "%v", err)
	}
	progress.Infof(ctx, "listening on %s", s.Address())
	return s.Serve(ctx, m)
}
