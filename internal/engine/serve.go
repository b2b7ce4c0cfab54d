package engine

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"

	"github.com/sheaf/sheaf/internal/mirror"
	"github.com/sheaf/sheaf/internal/progress"
	"github.com/sheaf/sheaf/internal/resolve"
	"github.com/sheaf/sheaf/internal/settings"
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

	// activated says that a client is waiting already, and must get an answer even
	// if the setup looks wrong: podman may just have no storage yet.
	activated bool
}

// AddUpstream adds REGISTRY[/NAMESPACE] to the upstreams, unless it is one of them.
func (o *MirrorOptions) AddUpstream(text string) error {
	upstream, err := mirror.ParseUpstream(text)
	if err == nil && !slices.Contains(o.Upstreams, upstream) {
		o.Upstreams = append(o.Upstreams, upstream)
	}
	return err
}

// Mirror returns a mirror whose setup has been checked. It has the store open only
// while it uses it. Close it before the engine.
func (e *Engine) Mirror(ctx context.Context, opts MirrorOptions) (*mirror.Mirror, error) {
	config := mirror.Options{Upstreams: opts.Upstreams, Access: opts.Access, Host: opts.Host, Dir: opts.CacheDir, CacheSize: opts.CacheSize}
	config.PreferTime = e.Settings.Prefer == settings.PreferTime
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
	m, err := mirror.New(ctx, config)
	if err != nil {
		return nil, err
	}
	if err := m.Check(ctx); err != nil && !opts.activated {
		return nil, errors.Join(err, m.Close())
	} else if err != nil {
		progress.Warnf(ctx, "%v", err)
	}
	return m, nil
}

// Serve runs a mirror until ctx ends, or it has been idle for long enough.
func (e *Engine) Serve(ctx context.Context, opts MirrorOptions, server mirror.ServerOptions) error {
	opts.Access.Certificates = server.ClientCA != ""
	s, err := mirror.Listen(server, opts.Access)
	if err != nil {
		return fmt.Errorf("serve: %w", err)
	}
	defer s.Close()
	opts.activated = mirror.FromSystemd()
	m, err := e.Mirror(ctx, opts)
	if err != nil {
		return fmt.Errorf("serve: %w", err)
	}
	defer m.Close()
	progress.Infof(ctx, "listening on %s", s.Address())
	return s.Serve(ctx, m)
}
