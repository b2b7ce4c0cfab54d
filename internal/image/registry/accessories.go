package registry

import (
	"context"
	"errors"
	"io/fs"
	"slices"

	"github.com/opencontainers/go-digest"
	v1 "github.com/opencontainers/image-spec/specs-go/v1"
)

// cosignSuffixes end the tags under which cosign files attestations and SBOMs.
var cosignSuffixes = []string{".att", ".sbom"}

// Accessories fetches what hangs on subject, but for what SignaturesOf unpacks:
// its referrers of every type, and by tag what cosign files beside its signatures.
func (r *Remote) Accessories(ctx context.Context, subject digest.Digest) ([]Referrer, map[string]Manifest, error) {
	referrers, err := r.AttachedAnywhere(ctx, subject, func(v1.Descriptor) bool { return true })
	if err != nil {
		return nil, nil, err
	}
	tagged := map[string]Manifest{}
	for _, tag := range AccessoryTags(subject) {
		m, err := r.repos[0].Manifest(ctx, tag)
		if err == nil {
			tagged[tag] = m
		} else if !errors.Is(err, fs.ErrNotExist) {
			return nil, nil, err
		}
	}
	return slices.DeleteFunc(referrers, func(r Referrer) bool { return r.Parsed.ArtifactType == signedIndexType }), tagged, nil
}

// AccessoryTags lists the tags that Accessories looks at.
func AccessoryTags(subject digest.Digest) (tags []string) {
	for _, suffix := range cosignSuffixes {
		tags = append(tags, digestTag(subject)+suffix)
	}
	return tags
}

// Served names the repository that had the image, which may be a mirror's.
func (r *Remote) Served() string { return r.repos[0].Name() }

// HasManifest reports whether the endpoint that had the image holds a manifest.
func (r *Remote) HasManifest(ctx context.Context, d digest.Digest) (bool, error) {
	return r.repos[0].HasManifest(ctx, d)
}
