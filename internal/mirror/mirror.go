// Package mirror owns a read-only registry that stands in for others. It passes
// manifests and signatures through, and gets layers by the cheapest route: it
// applies a delta to old files, and restores the exact compressed bytes from the
// layer's parse. Its clients need not know that it is there.
//
// The old files come from a host's own storage or, on a site's gateway, from a
// store. Whatever goes wrong with that, the upstream's blob is the answer.
package mirror

import (
	"cmp"
	"context"
	"errors"
	"net/http"
	"regexp"
	"sync"
	"time"

	"github.com/opencontainers/go-digest"
	"go.podman.io/image/v5/docker/reference"
	"golang.org/x/sync/semaphore"

	"github.com/sheaf/sheaf/internal/disk"
	"github.com/sheaf/sheaf/internal/image"
	"github.com/sheaf/sheaf/internal/image/registry"
	"github.com/sheaf/sheaf/internal/image/trust/admitted"
	"github.com/sheaf/sheaf/internal/progress"
	"github.com/sheaf/sheaf/internal/resolve"
	"github.com/sheaf/sheaf/internal/store"
)

// Options say what a mirror serves, and to whom.
type Options struct {
	Upstreams []Upstream
	// Resolver gives the connections to the upstreams, the limits on cores, disk
	// and memory, and on a gateway the policy for what enters the store.
	Resolver *resolve.Resolver
	Access   Access
	// Dir holds downloads and nameless files, and on a gateway the cache.
	Dir string
	// PreferTime takes the fastest route to each image, in place of the fewest bytes.
	PreferTime bool

	// Host, if it has a Kind, is the storage that the old files are read from.
	// The mirror is then no gateway, and keeps nothing.
	Host resolve.BaseOptions

	// StoreDir is a gateway's store.
	StoreDir string
	// OpenStore opens it. The mirror closes it after each use, so
	// that a prune can run.
	OpenStore func(context.Context) (*store.Store, error)
	// Stored is called after a gateway has added an image to its store.
	Stored func(context.Context, *store.Store) error
	// CacheSize bounds the restored layers that a gateway has ready.
	CacheSize int64
}

// A Mirror is an http.Handler for the pull side of the OCI distribution protocol.
type Mirror struct {
	opts    Options
	scratch image.Scratch
	// ctx lasts until Close, and background counts the goroutines that use it.
	ctx        context.Context
	stop       context.CancelFunc
	background sync.WaitGroup

	upstreams *connections
	// extensions holds, by host, whether an upstream has the signature extension.
	extensions sync.Map
	guard      *guard
	cache      *cache // nil on a host
	served     servedManifests
	metrics    metrics
	activity   activity
	// These bound the updates, restorations and downloads that run at once.
	updating, restoring, downloading *semaphore.Weighted

	mu      sync.Mutex
	fills   map[digest.Digest]*fill
	updates map[string]*update
}

// maxDownloads bounds the blobs that come from upstreams into files at once.
const maxDownloads = 8

// New returns a mirror, which reports through ctx. Close it after use.
func New(ctx context.Context, opts Options) (*Mirror, error) {
	if len(opts.Upstreams) == 0 {
		return nil, errors.New("there is no upstream registry")
	}
	m := &Mirror{
		opts: opts, scratch: opts.Resolver.Scratch, upstreams: &connections{client: opts.Resolver.Client, downUntil: map[string]time.Time{}},
		fills: map[digest.Digest]*fill{}, updates: map[string]*update{},
		updating: semaphore.NewWeighted(1), downloading: semaphore.NewWeighted(maxDownloads),
	}
	m.scratch.Dir = opts.Dir
	m.restoring = semaphore.NewWeighted(int64(min(m.scratch.Workers(), image.ParsesAtOnce)))
	var err error
	if m.guard, err = newGuard(opts.Access); err != nil {
		return nil, err
	}
	if opts.Host.Kind == "" {
		m.cache = &cache{dir: opts.Dir, limit: opts.CacheSize}
	}
	m.opts.Host.ReadOnly = true
	m.cache.trim(0)
	m.ctx, m.stop = context.WithCancel(progress.WithoutTasks(ctx))
	m.activity.begin()()
	return m, nil
}

// Check finds what in the mirror's setup would make it pass every layer through, or
// fail every request. It asks no upstream.
func (m *Mirror) Check(ctx context.Context) error {
	for _, u := range m.opts.Upstreams {
		name, err := registry.ParseName(u.String() + "/any")
		if err == nil {
			_, err = m.upstreams.to(name, false)
		}
		if err == nil && m.cache != nil {
			// A policy may well reject this name, and accept those of real images.
			if _, err = m.opts.Resolver.RegistryGate(ctx, name); errors.Is(err, admitted.ErrRefused) {
				err = nil
			}
		}
		if err != nil {
			return err
		}
	}
	return cmp.Or(m.checkHost(ctx), disk.MkdirAll(m.opts.Dir, 0o700))
}

// Close stops the work that is under way, and frees what the mirror has ready.
func (m *Mirror) Close() error {
	m.stop()
	m.background.Wait()
	m.upstreams.close()
	return nil
}

// run does work that outlasts the request which asked for it.
func (m *Mirror) run(work func(ctx context.Context)) {
	end := m.activity.begin()
	m.background.Go(func() {
		defer end()
		work(m.ctx)
	})
}

// later calls fn after a while, or when the mirror closes.
func (m *Mirror) later(wait time.Duration, fn func()) {
	m.background.Go(func() {
		select {
		case <-time.After(wait):
		case <-m.ctx.Done():
		}
		fn()
	})
}

// A request is one that has been let in, for something in one repository.
type request struct {
	*http.Request
	w http.ResponseWriter
	// name is the repository's at its upstream.
	name reference.Named
	// trusted says that the client may have whatever the mirror can get. Any other
	// gets only what the upstream gives to everybody.
	trusted bool
	// upstream has the mirror's login if the client is trusted, and else none.
	upstream *registry.Repository
}

// routes match the paths below a repository. The first group is its name.
var routes = []struct {
	path   *regexp.Regexp
	handle func(m *Mirror, ctx context.Context, r *request, args []string) error
}{
	{regexp.MustCompile(`^/v2/(.+)/manifests/([^/]+)$`), (*Mirror).serveManifest},
	{regexp.MustCompile(`^/v2/(.+)/blobs/([^/]+)$`), (*Mirror).serveBlob},
	{regexp.MustCompile(`^/v2/(.+)/tags/list$`), (*Mirror).serveTags},
	{regexp.MustCompile(`^/v2/(.+)/referrers/([^/]+)$`), (*Mirror).serveReferrers},
	{regexp.MustCompile(`^/extensions/v2/(.+)/signatures/([^/]+)$`), (*Mirror).serveExtension},
	{regexp.MustCompile(`^` + lookasidePath + `/(.+)@sha256=([0-9a-f]{64})/signature-([1-9][0-9]{0,3})$`), (*Mirror).serveLookaside},
}

// ServeHTTP implements http.Handler.
func (m *Mirror) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	// The request reports as the mirror does, and ends with either.
	ctx, cancel := context.WithCancel(m.ctx)
	defer cancel()
	defer context.AfterFunc(r.Context(), cancel)()
	w.Header().Set("Docker-Distribution-Api-Version", "registry/2.0")
	m.metrics.requests.Add(1)
	if err := m.route(ctx, w, r); err != nil {
		m.refuse(ctx, w, r, err)
	}
}

func (m *Mirror) route(ctx context.Context, w http.ResponseWriter, r *http.Request) error {
	if r.ContentLength != 0 {
		// No request needs a body, so none is waited for.
		w.Header().Set("Connection", "close")
		_ = http.NewResponseController(w).SetReadDeadline(time.Now().Add(time.Second))
	}
	trusted, err := m.guard.judge(r)
	switch {
	case err != nil:
		return err
	case r.Method != http.MethodGet && r.Method != http.MethodHead:
		w.Header().Set("Allow", "GET, HEAD")
		return &refusal{http.StatusMethodNotAllowed, "UNSUPPORTED", "this registry is a read-only mirror"}
	case r.URL.Path == "/metrics": // which must not keep an idle mirror running
		m.writeMetrics(w)
		return nil
	}
	defer m.activity.begin()()
	if r.URL.Path == "/v2/" || r.URL.Path == "/v2" {
		m.servePing(ctx, w)
		return nil
	}
	for _, route := range routes {
		match := route.path.FindStringSubmatch(r.URL.Path)
		if match == nil {
			continue
		}
		req := &request{Request: r, w: w, trusted: trusted}
		if req.name, err = upstreamName(m.opts.Upstreams, match[1], r.URL.Query().Get("ns")); err != nil {
			return err
		}
		if req.upstream, err = m.upstreams.to(req.name, !trusted); err != nil {
			return err
		}
		return route.handle(m, ctx, req, match[2:])
	}
	return errNotFound
}
