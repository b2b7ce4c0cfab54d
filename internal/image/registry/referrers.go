package registry

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"net/http"
	"net/url"
	"slices"
	"strings"

	"github.com/opencontainers/go-digest"
	"github.com/opencontainers/image-spec/specs-go"
	v1 "github.com/opencontainers/image-spec/specs-go/v1"
)

// Limits on one subject's referrers. What lies beyond them is not seen.
const (
	maxReferrers     = 1024
	maxReferrerPages = 32
)

// ErrForeignTag reports that the tag which stands in for the referrers API is
// in use for something else.
var ErrForeignTag = errors.New("holds something other than a list of referrers")

// Referrers lists the manifests whose subject is the given digest, by the
// referrers API or else by the tag schema.
func (r *Repository) Referrers(ctx context.Context, subject digest.Digest) ([]v1.Descriptor, error) {
	if err := subject.Validate(); err != nil {
		return nil, fmt.Errorf("digest %q: %w", subject, err)
	}
	found, supported, err := r.referrersByAPI(ctx, subject)
	if err == nil && !supported {
		var index v1.Index
		index, err = r.referrersByTag(ctx, subject)
		found = index.Manifests
	}
	// The newest are listed last.
	return found[max(0, len(found)-maxReferrers):], err
}

func (r *Repository) referrersByAPI(ctx context.Context, subject digest.Digest) (found []v1.Descriptor, supported bool, err error) {
	if r.noReferrers.Load() {
		return nil, false, nil
	}
	req := request{path: "referrers/" + subject.String(), header: http.Header{"Accept": {v1.MediaTypeImageIndex}}}
	for page := 0; page < maxReferrerPages && len(found) < maxReferrers; page++ {
		raw, resp, err := r.document(ctx, req) //nolint:bodyclose // Closed.
		// Registries and their front ends refuse an unknown path in many ways.
		if status, ok := errors.AsType[*StatusError](err); err != nil && (page > 0 || !ok || transientStatus(status.Status)) {
			return nil, false, err
		}
		var index v1.Index
		if err != nil || documentType(raw, resp.Header) != v1.MediaTypeImageIndex || json.Unmarshal(raw, &index) != nil {
			r.noReferrers.Store(true)
			return nil, false, nil
		}
		found = append(found, index.Manifests...)
		if req.location = nextPage(resp); req.location == nil {
			break
		}
	}
	return found, true, nil
}

// nextPage follows a Link header, but only on the same host.
func nextPage(resp *http.Response) *url.URL {
	target, _, found := strings.Cut(strings.TrimPrefix(resp.Header.Get("Link"), "<"), ">")
	next, err := resp.Request.URL.Parse(target)
	if !found || err != nil || next.Host != resp.Request.URL.Host {
		return nil
	}
	return next
}

// digestTag is the tag that the specification derives from a digest.
func digestTag(d digest.Digest) string {
	return fmt.Sprintf("%.32s-%.64s", d.Algorithm(), d.Encoded())
}

func (r *Repository) referrersByTag(ctx context.Context, subject digest.Digest) (v1.Index, error) {
	index := v1.Index{Versioned: specs.Versioned{SchemaVersion: 2}, MediaType: v1.MediaTypeImageIndex}
	m, err := r.Manifest(ctx, digestTag(subject))
	if errors.Is(err, fs.ErrNotExist) {
		return index, nil
	}
	if err != nil {
		return v1.Index{}, err
	}
	// Some tools tag an image with its own digest, and it may be an index.
	if m.MediaType != v1.MediaTypeImageIndex || m.Digest == subject || json.Unmarshal(m.Raw, &index) != nil ||
		slices.ContainsFunc(index.Manifests, func(d v1.Descriptor) bool { return d.Platform != nil }) {
		return v1.Index{}, fmt.Errorf("tag %s:%s %w", r.Name(), digestTag(subject), ErrForeignTag)
	}
	return index, nil
}

// Attach stores a manifest that has a subject, and sees that the subject's
// referrers list it. It writes nothing if they do already.
func (r *Repository) Attach(ctx context.Context, m Manifest) error {
	var parsed v1.Manifest
	if err := json.Unmarshal(m.Raw, &parsed); err != nil || parsed.Subject == nil {
		return fmt.Errorf("manifest %s has no subject", m.Digest)
	}
	subject := parsed.Subject.Digest
	entry := m.Descriptor
	entry.ArtifactType, entry.Annotations = cmp.Or(parsed.ArtifactType, parsed.Config.MediaType), parsed.Annotations
	isEntry := func(d v1.Descriptor) bool { return d.Digest == m.Digest }

	listed, err := r.Referrers(ctx, subject)
	if err != nil || slices.ContainsFunc(listed, isEntry) {
		return err
	}
	if err := r.PutManifest(ctx, m.Digest.String(), m); err != nil || !r.noReferrers.Load() {
		return err
	}
	// A tag cannot be updated atomically, so look whether the entry stayed.
	const attempts = 5
	for range attempts {
		index, err := r.referrersByTag(ctx, subject)
		if err != nil || slices.ContainsFunc(index.Manifests, isEntry) {
			return err
		}
		index.Manifests = append(index.Manifests, entry)
		raw, err := json.Marshal(index)
		if err != nil {
			return err
		}
		if err := r.PutManifest(ctx, digestTag(subject), NewManifest(v1.MediaTypeImageIndex, raw)); err != nil {
			return err
		}
	}
	return fmt.Errorf("another writer keeps replacing tag %s:%s; try again", r.Name(), digestTag(subject))
}
