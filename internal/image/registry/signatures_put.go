package registry

import (
	"context"
	"errors"
	"io/fs"
	"maps"
	"slices"

	"github.com/opencontainers/go-digest"
	v1 "github.com/opencontainers/image-spec/specs-go/v1"

	"github.com/sheaf/sheaf/internal/image"
	"github.com/sheaf/sheaf/internal/image/signature"
	"github.com/sheaf/sheaf/internal/progress"
)

// PutSignatures is PutSignaturesOf for img's attachments.
func (r *Repository) PutSignatures(ctx context.Context, img *image.Image) error {
	artifacts, err := img.Attachments(ctx)
	if err != nil {
		return err
	}
	return r.PutSignaturesOf(ctx, img.Descriptor, artifacts)
}

// PutSignaturesOf files artifacts where cosign and podman look for the
// signatures of subject, beside those that are there already. Whatever has no
// such place in the registry goes into one referrer that only sheaf reads.
func (r *Repository) PutSignaturesOf(ctx context.Context, subject v1.Descriptor, artifacts []image.Artifact) error {
	var homeless, openPGP []image.Artifact
	for _, a := range artifacts {
		signatures, _ := signature.Read(a)
		switch {
		case signature.Subject(a) != subject.Digest:
			homeless = append(homeless, a)
		case signatures[0].Format() == signature.OpenPGP:
			openPGP = append(openPGP, a)
		default:
			if err := r.putSignature(ctx, subject.Digest, a); err != nil {
				return err
			}
		}
	}
	if signatures, _ := signature.Read(openPGP...); len(signatures) > 0 && r.hasExtension(ctx) {
		if err := r.putInExtension(ctx, subject.Digest, signatures); err != nil {
			return err
		}
	} else if len(signatures) > 0 {
		// A lookaside is on this machine, and nobody may ever publish it.
		homeless = append(homeless, openPGP...)
		if err := r.putInLookaside(ctx, subject.Digest, signatures); err != nil {
			progress.Warnf(ctx, "only sheaf will find the OpenPGP signatures of %s, and podman will not: %v", image.Short(subject.Digest), err)
		}
	}
	if len(homeless) == 0 {
		return nil
	}
	return r.putSignature(ctx, subject.Digest, wrap(subject, homeless))
}

func wrap(subject v1.Descriptor, artifacts []image.Artifact) image.Artifact {
	blobs := image.Blobs{}
	var layers []v1.Descriptor
	for _, a := range artifacts {
		layers = append(layers, blobs.Add(a.Descriptor.MediaType, a.Raw))
		for _, d := range slices.Sorted(maps.Keys(a.Blobs)) {
			layers = append(layers, blobs.Add("application/octet-stream", a.Blobs[d]))
		}
	}
	return signature.NewArtifact(signedIndexType, &v1.Descriptor{MediaType: subject.MediaType, Digest: subject.Digest, Size: subject.Size}, layers, blobs)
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
func (r *Repository) mergeSignatures(ctx context.Context, there, ours Manifest, parsed v1.Manifest) (Manifest, error) {
	theirs, err := image.ParseManifest(there.Raw)
	if err != nil {
		return Manifest{}, err
	}
	lacking := func(from, in []v1.Descriptor) []v1.Descriptor {
		return slices.DeleteFunc(slices.Clone(from), func(a v1.Descriptor) bool {
			return slices.ContainsFunc(in, func(b v1.Descriptor) bool { return a.Digest == b.Digest && maps.Equal(a.Annotations, b.Annotations) })
		})
	}
	added := lacking(parsed.Layers, theirs.Layers)
	if len(added) == 0 {
		return there, nil
	}
	if len(lacking(theirs.Layers, parsed.Layers)) == 0 {
		return ours, nil
	}
	merged := signature.Tagged(append(theirs.Layers, added...), image.Blobs{})
	return Manifest{merged.Descriptor, merged.Raw}, r.putBytes(ctx, merged.Blobs)
}

func (r *Repository) putBytes(ctx context.Context, blobs image.Blobs) error {
	for _, d := range slices.Sorted(maps.Keys(blobs)) {
		if _, err := r.PutBlob(ctx, blobs, v1.Descriptor{Digest: d, Size: int64(len(blobs[d]))}, nil); err != nil {
			return err
		}
	}
	return nil
}
