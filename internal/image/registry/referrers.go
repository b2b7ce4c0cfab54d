package registry

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"slices"

	"github.com/opencontainers/go-digest"
	"github.com/opencontainers/image-spec/specs-go"
	v1 "github.com/opencontainers/image-spec/specs-go/v1"
	"oras.land/oras-go/v2/registry/remote"
)

// Limits on one subject's referrers. What lies beyond them is not seen.
const (
	maxReferrers     = 1024
	maxReferrerPages = 32
)

// errForeignTag reports that a tag which is derived from a digest is in use for
// something else.
var errForeignTag = errors.New("holds something other than a list of referrers")

// Referrers lists the manifests whose subject is the given digest. It looks in
// the referrers API, the tag schema and the plain tags, since a registry may
// answer through the API and yet index nothing, or only some types. If one of
// the three fails, what the others list comes back beside the error.
func (r *Repository) Referrers(ctx context.Context, subject digest.Digest) ([]v1.Descriptor, error) {
	if err := subject.Validate(); err != nil {
		return nil, fmt.Errorf("digest %q: %w", subject, err)
	}
	found, failure := r.referrersByAPI(ctx, subject)
	if _, answered := errors.AsType[*StatusError](failure); failure != nil && !answered {
		return nil, failure
	}
	index, err := r.referrersByTag(ctx, subject)
	if !cannotList(err) {
		failure = cmp.Or(failure, err)
	}
	found = append(found, index.Manifests...)
	carriers, err := r.carriers(ctx, subject)
	if !cannotList(err) {
		failure = cmp.Or(failure, err)
	}
	for _, c := range carriers {
		if c.entry.Digest != "" {
			r.carried.Store(c.entry.Digest, true)
			found = append(found, c.entry)
		}
	}
	seen := map[digest.Digest]bool{}
	found = slices.DeleteFunc(found, func(d v1.Descriptor) bool {
		again := seen[d.Digest]
		seen[d.Digest] = true
		return again
	})
	// The newest are listed last.
	return found[max(0, len(found)-maxReferrers):], failure
}

// cannotList reports whether err says that one way of listing referrers does not
// work here. Registries and their front ends say so in many ways, and some only
// for a subject that they lack, as Quay does with 400.
func cannotList(err error) bool {
	_, refused := refusal(err)
	return refused || errors.Is(err, errOddAnswer) || errors.Is(err, errForeignTag)
}

func (r *Repository) referrersByAPI(ctx context.Context, subject digest.Digest) (found []v1.Descriptor, _ error) {
	err := r.withORAS(func(repo *remote.Repository) error {
		return repo.Referrers(ctx, v1.Descriptor{Digest: subject}, "", func(page []v1.Descriptor) error {
			if found = append(found, page...); len(found) >= maxReferrers {
				return errors.New("it lists too many referrers")
			}
			return nil
		})
	})
	if cannotList(err) {
		err = nil
	}
	return found, err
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
	// Some tools tag an image with its own digest, and some registries read the
	// tag as that digest. The image may be an index.
	if m.MediaType != v1.MediaTypeImageIndex || m.Digest == subject || json.Unmarshal(m.Raw, &index) != nil ||
		slices.ContainsFunc(index.Manifests, func(d v1.Descriptor) bool { return d.Platform != nil }) {
		return v1.Index{}, fmt.Errorf("tag %s:%s %w", r.Name(), digestTag(subject), errForeignTag)
	}
	return index, nil
}
