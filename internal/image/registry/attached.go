package registry

import (
	"cmp"
	"context"
	"net/http"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/opencontainers/go-digest"
	v1 "github.com/opencontainers/image-spec/specs-go/v1"
	"golang.org/x/sync/errgroup"

	"github.com/sheaf/sheaf/internal/image"
	"github.com/sheaf/sheaf/internal/progress"
)

// Bounds on the manifests fetched for one subject and purpose. Their bytes are
// counted as they come, since whoever pushes a list of referrers can lie in it.
const (
	maxAttached      = 64
	maxAttachedBytes = 8 << 20
)

// A Referrer is a manifest that has another as its subject.
type Referrer struct {
	Manifest
	Parsed v1.Manifest
}

// Attached fetches the referrers of subject whose entries want accepts, from the
// endpoint that had the image. It passes over, with a warning, those that are
// listed but missing or damaged. Beside an error it returns those that it did find.
func (r *Remote) Attached(ctx context.Context, subject digest.Digest, want func(v1.Descriptor) bool) ([]Referrer, error) {
	listed, unlisted := r.referrers.get(subject, func() ([]v1.Descriptor, error) {
		return r.repos[0].Referrers(ctx, subject)
	})
	listed = slices.DeleteFunc(slices.Clone(listed), func(d v1.Descriptor) bool { return !want(d) })
	if surplus := len(listed) - maxAttached; surplus > 0 {
		progress.Warnf(ctx, "passing over the oldest %d of the %d referrers of %s", surplus, len(listed), image.Short(subject))
		listed = listed[surplus:]
	}
	found := make([]Referrer, len(listed))
	var group errgroup.Group
	group.SetLimit(4)
	var fetched atomic.Int64
	for i, entry := range listed {
		if fetched.Load() > maxAttachedBytes {
			progress.Warnf(ctx, "passing over %d referrers of %s, since those before them have over %d MiB", len(listed)-i, image.Short(subject), maxAttachedBytes>>20)
			break
		}
		group.Go(func() error {
			m, err := r.Manifest(ctx, entry.Digest)
			fetched.Add(int64(len(m.Raw)))
			if err == nil {
				found[i].Parsed, err = ParseReferrer(m.Raw)
			}
			if ctx.Err() != nil {
				return context.Cause(ctx)
			}
			if IsTransient(err) {
				return err
			}
			if err != nil {
				progress.Warnf(ctx, "passing over referrer %s of %s: %v", image.Short(entry.Digest), image.Short(subject), err)
				return nil
			}
			found[i].Manifest = m
			return nil
		})
	}
	err := cmp.Or(group.Wait(), unlisted)
	return slices.DeleteFunc(found, func(f Referrer) bool {
		return f.Raw == nil || f.Parsed.Subject == nil || f.Parsed.Subject.Digest != subject
	}), err
}

// ParseReferrer reads a manifest, or those fields of an index that a manifest
// has too.
func ParseReferrer(raw []byte) (v1.Manifest, error) {
	if !image.IsIndex(raw) {
		return image.ParseManifest(raw)
	}
	index, err := image.ParseIndex(raw)
	return v1.Manifest{MediaType: v1.MediaTypeImageIndex, ArtifactType: index.ArtifactType, Subject: index.Subject, Annotations: index.Annotations}, err
}

// reachTimeout is how long an endpoint behind a mirror has to give a first
// answer, when a pull can do without it. At many sites it cannot be reached.
const reachTimeout = 5 * time.Second

// AttachedAnywhere is Attached at the first endpoint that has any such
// referrer. Tools that fill a mirror seldom bring them along.
func (r *Remote) AttachedAnywhere(ctx context.Context, subject digest.Digest, want func(v1.Descriptor) bool) ([]Referrer, error) {
	found, err := r.Attached(ctx, subject, want)
	for next := r.Fallback(); len(found) == 0 && next != nil && ctx.Err() == nil; next = next.Fallback() {
		if !next.repos[0].reachable(ctx) {
			continue
		}
		var failure error
		if found, failure = next.Attached(ctx, subject, want); len(found) > 0 {
			return found, failure
		}
	}
	return found, err
}

// reachable reports whether the host answers at all. It asks only once.
func (r *Repository) reachable(ctx context.Context) bool {
	r.reachOnce.Do(func() {
		if r.answered.Load() {
			return
		}
		brief, cancel := context.WithTimeout(ctx, reachTimeout)
		defer cancel()
		resp, err := r.send(brief, request{method: http.MethodGet, location: r.base()})
		if err == nil {
			discard(resp)
		} else if !r.answered.Load() {
			progress.Infof(ctx, "%s cannot be reached, so what the mirror lacks is not looked for there", r.host)
		}
	})
	return r.answered.Load()
}

// Fallback returns the same name at the next endpoint, or nil if there is
// none. A mirror may hold an image without its signatures.
func (r *Remote) Fallback() *Remote {
	if len(r.repos) == 1 {
		return nil
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.fallback == nil {
		r.fallback = &Remote{Name: r.Name, Root: r.Root, repos: r.repos[1:]}
	}
	return r.fallback
}

// A memo remembers the outcome of one fetch for each digest.
type memo[T any] struct {
	mu      sync.Mutex
	fetches map[digest.Digest]func() (T, error)
}

func (m *memo[T]) get(d digest.Digest, fetch func() (T, error)) (T, error) {
	m.mu.Lock()
	if m.fetches == nil {
		m.fetches = map[digest.Digest]func() (T, error){}
	}
	if m.fetches[d] == nil {
		m.fetches[d] = sync.OnceValues(fetch)
	}
	fetch = m.fetches[d]
	m.mu.Unlock()
	return fetch()
}
