package registry

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"maps"
	"slices"

	"github.com/opencontainers/go-digest"
	"github.com/opencontainers/image-spec/specs-go"
	v1 "github.com/opencontainers/image-spec/specs-go/v1"

	"github.com/sheaf/sheaf/internal/image"
	"github.com/sheaf/sheaf/internal/image/trust"
)

// signedIndexType is the artifact type of a referrer that carries, as its
// layers, the indexes above an image and their signatures. cosign signs a
// multi-platform image by its index, and a registry refuses that index when
// only one platform is pushed.
const signedIndexType = "application/vnd.sheaf.signed-index.v1"

func signatureTag(subject digest.Digest) string { return digestTag(subject) + ".sig" }

// Signatures fetches cosign's signatures of img and of the indexes that it was
// chosen from, with those indexes if any is signed. It verifies none. One that
// cannot be read does not hide the others, which come back beside the error.
func (r *Remote) Signatures(ctx context.Context, img *image.Image) ([]image.Artifact, error) {
	all, failure := r.signaturesOf(ctx, img.Digest())
	own := len(all)
	for _, parent := range img.Parents {
		found, err := r.signaturesOf(ctx, parent.Descriptor.Digest)
		if all = append(all, found...); failure == nil {
			failure = err
		}
	}
	if len(all) > own {
		all = append(all, img.Parents...)
	}
	return all[:min(len(all), image.MaxAttachments)], failure
}

func (r *Remote) signaturesOf(ctx context.Context, subject digest.Digest) (found []image.Artifact, failure error) {
	note := func(err error) {
		if failure == nil && err != nil {
			failure = fmt.Errorf("fetch signatures: %w", err)
		}
	}
	referrers, err := r.Attached(ctx, subject, func(d v1.Descriptor) bool {
		return d.ArtifactType == signedIndexType || trust.MayBeSignature(d)
	})
	note(err)
	tagged, err := r.repos[0].Manifest(ctx, signatureTag(subject))
	if err == nil {
		parsed, err := image.ParseManifest(tagged.Raw)
		note(err)
		referrers = append(referrers, Referrer{tagged, parsed})
	} else if !errors.Is(err, fs.ErrNotExist) {
		note(err)
	}
	for _, referrer := range referrers {
		wrapped := referrer.Parsed.ArtifactType == signedIndexType
		if !wrapped && !trust.IsSignature(&referrer.Parsed) {
			continue
		}
		a, err := image.LoadArtifact(ctx, blobsBehind{r, referrer.Manifest}, referrer.Descriptor)
		if err == nil && wrapped {
			var inner []image.Artifact
			inner, err = unwrap(ctx, a, referrer.Parsed)
			found = append(found, inner...)
		} else if err == nil {
			found = append(found, a)
		}
		note(err)
	}
	return found, failure
}

// blobsBehind is a Source of one manifest that is at hand, and of its blobs.
type blobsBehind struct {
	remote   *Remote
	manifest Manifest
}

func (b blobsBehind) Blob(ctx context.Context, desc v1.Descriptor) (io.ReadCloser, error) {
	switch desc.Digest {
	case b.manifest.Digest:
		return io.NopCloser(bytes.NewReader(b.manifest.Raw)), nil
	case v1.DescriptorEmptyJSON.Digest:
		return io.NopCloser(bytes.NewReader(v1.DescriptorEmptyJSON.Data)), nil
	}
	return b.remote.Blob(ctx, desc)
}

func unwrap(ctx context.Context, wrapper image.Artifact, m v1.Manifest) ([]image.Artifact, error) {
	manifests := slices.DeleteFunc(m.Layers, func(d v1.Descriptor) bool { return !slices.Contains(manifestTypes, d.MediaType) })
	return image.LoadAttachments(ctx, wrapper.Blobs, manifests)
}

func wrap(subject v1.Descriptor, artifacts []image.Artifact) (image.Artifact, error) {
	blobs := image.Blobs{}
	m := v1.Manifest{
		Versioned: specs.Versioned{SchemaVersion: 2}, MediaType: v1.MediaTypeImageManifest, ArtifactType: signedIndexType,
		Config: blobs.Add(v1.MediaTypeEmptyJSON, v1.DescriptorEmptyJSON.Data), Subject: &subject,
	}
	for _, a := range artifacts {
		m.Layers = append(m.Layers, blobs.Add(a.Descriptor.MediaType, a.Raw))
		for _, d := range slices.Sorted(maps.Keys(a.Blobs)) {
			m.Layers = append(m.Layers, blobs.Add("application/octet-stream", a.Blobs[d]))
		}
	}
	raw, err := json.Marshal(m)
	return image.Artifact{Descriptor: image.Describe(m.MediaType, raw), Raw: raw, Blobs: blobs}, err
}

// PutSignatures files img's attachments where cosign looks for them, beside
// the signatures that are there already.
func (r *Repository) PutSignatures(ctx context.Context, img *image.Image) error {
	var indirect []image.Artifact
	for _, a := range img.Attachments {
		if trust.Subject(a) != img.Digest() {
			indirect = append(indirect, a)
		} else if err := r.putSignature(ctx, img.Digest(), a); err != nil {
			return err
		}
	}
	if len(indirect) == 0 {
		return nil
	}
	wrapper, err := wrap(img.Descriptor, indirect)
	if err != nil {
		return err
	}
	return r.putSignature(ctx, img.Digest(), wrapper)
}

func (r *Repository) putSignature(ctx context.Context, subject digest.Digest, a image.Artifact) error {
	parsed, err := image.ParseManifest(a.Raw)
	if err != nil {
		return err
	}
	if err := r.putBytes(ctx, a.Blobs); err != nil {
		return err
	}
	m := NewManifest(parsed.MediaType, a.Raw)
	if parsed.Subject != nil {
		return r.Attach(ctx, m)
	}
	there, err := r.Manifest(ctx, signatureTag(subject))
	if err == nil {
		m, err = r.mergeSignatures(ctx, there, m, parsed)
	} else if errors.Is(err, fs.ErrNotExist) {
		err = nil
	}
	if err != nil || m.Digest == there.Digest {
		return err
	}
	return r.PutManifest(ctx, signatureTag(subject), m)
}

// mergeSignatures returns a manifest with the signatures of both: one tag has
// to hold them all. It is one of the two if that has all of the other's.
func (r *Repository) mergeSignatures(ctx context.Context, there, ours Manifest, merged v1.Manifest) (Manifest, error) {
	theirs, err := image.ParseManifest(there.Raw)
	if err != nil {
		return Manifest{}, err
	}
	lacking := func(from, in []v1.Descriptor) []v1.Descriptor {
		return slices.DeleteFunc(slices.Clone(from), func(a v1.Descriptor) bool {
			return slices.ContainsFunc(in, func(b v1.Descriptor) bool { return a.Digest == b.Digest && maps.Equal(a.Annotations, b.Annotations) })
		})
	}
	added := lacking(merged.Layers, theirs.Layers)
	if len(added) == 0 {
		return there, nil
	}
	if len(lacking(theirs.Layers, merged.Layers)) == 0 {
		return ours, nil
	}
	merged.Layers = append(theirs.Layers, added...)
	config := v1.Image{RootFS: v1.RootFS{Type: "layers"}}
	for _, layer := range merged.Layers {
		config.RootFS.DiffIDs = append(config.RootFS.DiffIDs, layer.Digest)
	}
	raw, err := json.Marshal(config)
	if err != nil {
		return Manifest{}, err
	}
	blobs := image.Blobs{}
	merged.Config = blobs.Add(merged.Config.MediaType, raw)
	if raw, err = json.Marshal(merged); err != nil {
		return Manifest{}, err
	}
	return NewManifest(merged.MediaType, raw), r.putBytes(ctx, blobs)
}

func (r *Repository) putBytes(ctx context.Context, blobs image.Blobs) error {
	for _, d := range slices.Sorted(maps.Keys(blobs)) {
		if _, err := r.PutBlob(ctx, blobs, v1.Descriptor{Digest: d, Size: int64(len(blobs[d]))}, nil); err != nil {
			return err
		}
	}
	return nil
}
