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

	"github.com/sheaf/sheaf/internal/image"
)

// A carrier takes a referrer into a registry that will not have it as one. It
// has the media types of a plain image, no subject, and a tag of its own that is
// written once. Its first layer is the referrer's manifest, byte for byte, and
// the others are that manifest's blobs. docs/formats/referrers.md has the format.
type carrier struct {
	Manifest
	// entry describes the referrer. It is zero if the carrier is empty, or is not
	// one that this release reads.
	entry v1.Descriptor
}

// The annotations of a carrier's manifest.
const (
	annotationCarrier      = "io.sheaf.carrier" // the version
	annotationCarriedType  = "io.sheaf.carrier.artifact-type"
	annotationCarrierPlace = "io.sheaf.carrier.tag"
	carrierVersion         = "1"
)

// maxCarriers bounds the plain tags of one subject.
const maxCarriers = 256

// carrierTag names the carrier at an index of a subject's list.
func carrierTag(subject digest.Digest, index int) string {
	return fmt.Sprintf("%s.%d.sheaf", digestTag(subject), index+1)
}

// carriers reads a subject's plain tags, up to the first that is missing. Mirrors
// do not list tags reliably, so the names have to be ones that can be guessed.
func (r *Repository) carriers(ctx context.Context, subject digest.Digest) (found []carrier, _ error) {
	for len(found) < maxCarriers {
		m, err := r.Manifest(ctx, carrierTag(subject, len(found)))
		if errors.Is(err, fs.ErrNotExist) {
			break
		}
		if err != nil {
			return found, err
		}
		c := parseCarrier(m)
		if slices.ContainsFunc(found, func(earlier carrier) bool { return earlier.Digest == c.Digest }) {
			return found, fmt.Errorf("tag %s:%s %w", r.Name(), carrierTag(subject, len(found)), errForeignTag)
		}
		found = append(found, c)
	}
	return found, nil
}

func parseCarrier(m Manifest) carrier {
	c := carrier{Manifest: m}
	parsed, err := image.ParseManifest(m.Raw)
	if err != nil || parsed.Annotations[annotationCarrier] != carrierVersion || len(parsed.Layers) == 0 {
		return c
	}
	if first := parsed.Layers[0]; first.Digest != v1.DescriptorEmptyJSON.Digest {
		c.entry = v1.Descriptor{MediaType: v1.MediaTypeImageManifest, Digest: first.Digest, Size: first.Size, ArtifactType: parsed.Annotations[annotationCarriedType]}
	}
	return c
}

// carry puts m under the next of its subject's plain tags.
func (r *Repository) carry(ctx context.Context, m Manifest, parsed v1.Manifest) (tag string, _ error) {
	subject := parsed.Subject.Digest
	for range tagAttempts {
		there, err := r.carriers(ctx, subject)
		if err != nil {
			return "", err
		}
		holds := func(c carrier) bool { return c.entry.Digest == m.Digest }
		if at := slices.IndexFunc(there, holds); at >= 0 {
			r.carried.Store(m.Digest, true)
			return carrierTag(subject, at), r.putBytes(ctx, image.Blobs{m.Digest: m.Raw})
		}
		if len(there) == maxCarriers {
			return "", fmt.Errorf("%s has %d plain tags already", image.Short(subject), maxCarriers)
		}
		tag = carrierTag(subject, len(there))
		err = r.putCarrier(ctx, tag, cmp.Or(parsed.ArtifactType, parsed.Config.MediaType), m.Raw, append([]v1.Descriptor{parsed.Config}, parsed.Layers...))
		// If the tags are immutable, a refusal may mean that another writer was first.
		if err != nil {
			if _, missing := r.Manifest(ctx, tag); missing != nil {
				return "", err
			}
		}
	}
	return "", r.contested(tag)
}

// putCarrier writes the carrier of a manifest whose blobs are in the repository.
func (r *Repository) putCarrier(ctx context.Context, tag, artifactType string, raw []byte, parts []v1.Descriptor) error {
	blobs := image.Blobs{}
	m := v1.Manifest{
		Versioned: specs.Versioned{SchemaVersion: 2}, MediaType: v1.MediaTypeImageManifest,
		// With its tag in it, deleting one carrier cannot take another's tag away.
		Annotations: map[string]string{annotationCarrier: carrierVersion, annotationCarriedType: artifactType, annotationCarrierPlace: tag},
	}
	config := v1.Image{Platform: v1.Platform{OS: "unknown", Architecture: "unknown"}, RootFS: v1.RootFS{Type: "layers"}}
	for _, part := range append([]v1.Descriptor{blobs.Add("", raw)}, parts...) {
		if !slices.Contains(config.RootFS.DiffIDs, part.Digest) {
			m.Layers = append(m.Layers, v1.Descriptor{MediaType: v1.MediaTypeImageLayer, Digest: part.Digest, Size: part.Size})
			config.RootFS.DiffIDs = append(config.RootFS.DiffIDs, part.Digest)
		}
	}
	rawConfig, err := json.Marshal(config)
	if err != nil {
		return err
	}
	m.Config = blobs.Add(v1.MediaTypeImageConfig, rawConfig)
	if raw, err = json.Marshal(m); err != nil {
		return err
	}
	if err := r.putBytes(ctx, blobs); err != nil {
		return err
	}
	return r.PutManifest(ctx, tag, NewManifest(m.MediaType, raw))
}

// dropCarriers removes the carriers of a referrer. One that has others behind it
// gives way to an empty one, since a missing tag would hide those.
func (r *Repository) dropCarriers(ctx context.Context, subject, referrer digest.Digest) error {
	there, err := r.carriers(ctx, subject)
	if err != nil {
		return err
	}
	for at, c := range slices.Backward(there) {
		if c.entry.Digest != referrer {
			continue
		}
		tag := carrierTag(subject, at)
		if at == len(there)-1 && r.deleteManifest(ctx, c.Digest) == nil {
			if _, err := r.Manifest(ctx, tag); errors.Is(err, fs.ErrNotExist) {
				continue
			}
		}
		empty := func() error { return r.putCarrier(ctx, tag, "", v1.DescriptorEmptyJSON.Data, nil) }
		err := empty()
		// Deleting frees the blobs, and an immutable tag for another try.
		if r.deleteManifest(ctx, c.Digest) == nil && err != nil {
			err = empty()
		}
		if err != nil {
			return err
		}
	}
	return nil
}
