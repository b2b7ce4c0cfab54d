package registry

import (
	"context"
	"errors"
	"slices"
	"sync"

	"github.com/opencontainers/go-digest"
	v1 "github.com/opencontainers/image-spec/specs-go/v1"
	"golang.org/x/sync/errgroup"

	"github.com/sheaf/sheaf/internal/image"
	"github.com/sheaf/sheaf/internal/progress"
)

// maxAttached bounds the manifests fetched for one subject and purpose.
const maxAttached = 64

// A Referrer is a manifest that has another as its subject.
type Referrer struct {
	Manifest
	Parsed v1.Manifest
}

// Attached fetches the referrers of subject whose entries want accepts. It
// passes over, with a warning, those that are listed but cannot be read.
func (r *Remote) Attached(ctx context.Context, subject digest.Digest, want func(v1.Descriptor) bool) ([]Referrer, error) {
	listed, err := r.referrers.get(subject, func() ([]v1.Descriptor, error) {
		listed, err := r.repos[0].Referrers(ctx, subject)
		if errors.Is(err, ErrForeignTag) {
			progress.Infof(ctx, "%v", err)
			return nil, nil
		}
		return listed, err
	})
	if err != nil {
		return nil, err
	}
	listed = slices.DeleteFunc(slices.Clone(listed), func(d v1.Descriptor) bool { return !want(d) })
	listed = listed[max(0, len(listed)-maxAttached):]
	found := make([]Referrer, len(listed))
	var group errgroup.Group
	group.SetLimit(4)
	for i, entry := range listed {
		group.Go(func() error {
			m, err := r.Manifest(ctx, entry.Digest)
			if err == nil && !image.IsIndex(m.Raw) {
				found[i].Parsed, err = image.ParseManifest(m.Raw)
			}
			if ctx.Err() != nil {
				return context.Cause(ctx)
			}
			if err != nil {
				progress.Warnf(ctx, "passing over referrer %s of %s: %v", image.Short(entry.Digest), image.Short(subject), err)
				return nil
			}
			found[i].Manifest = m
			return nil
		})
	}
	err = group.Wait()
	return slices.DeleteFunc(found, func(f Referrer) bool {
		return f.Raw == nil || f.Parsed.Subject == nil || f.Parsed.Subject.Digest != subject
	}), err
}

// Fallback returns the same name at the next endpoint, or nil if there is
// none. A mirror may hold an image without its signatures.
func (r *Remote) Fallback() *Remote {
	if len(r.repos) == 1 {
		return nil
	}
	return &Remote{Name: r.Name, Root: r.Root, repos: r.repos[1:]}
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
