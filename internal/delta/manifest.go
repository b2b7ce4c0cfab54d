package delta

import (
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"maps"

	"github.com/opencontainers/go-digest"
	v1 "github.com/opencontainers/image-spec/specs-go/v1"

	"github.com/sheaf/sheaf/internal/image"
)

// The annotations of a delta's manifest.
const (
	AnnotationTarget       = "io.github.containers.delta.target"
	AnnotationSource       = "io.github.containers.delta.source"
	AnnotationSourceConfig = "io.github.containers.delta.source-config"
	annotationReused       = "io.github.containers.delta.reused"
	annotationReusedDiffID = "io.github.containers.delta.reused-diff-id"
)

// The annotations of its entries.
const (
	annotationRole = "io.github.containers.delta.content"
	annotationTo   = "io.github.containers.delta.to"
)

// A role says what an entry of a delta is for. Unknown ones are ignored.
type role string

const (
	roleManifest         role = "image-manifest"
	roleConfig           role = "image-config"
	roleLayer            role = "image-layer"
	roleSignature        role = "cosign-signature"
	roleSignatureContent role = "cosign-signature-content"
	// These are sheaf's own, and oci-delta passes over them.
	roleLooseBlob role = "io.sheaf.loose-blob"
	// roleParse is the parse of a layer or, where there is none, its very blob.
	roleParse role = "io.sheaf.parse"
	roleIndex role = "io.sheaf.signed-index"
)

// as returns desc as an entry with this role, which rebuilds to if that is set.
func (r role) as(desc v1.Descriptor, to digest.Digest) v1.Descriptor {
	entry := v1.Descriptor{
		MediaType: desc.MediaType, Digest: desc.Digest, Size: desc.Size,
		Annotations: map[string]string{annotationRole: string(r)},
	}
	if to != "" {
		entry.Annotations[annotationTo] = string(to)
	}
	return entry
}

// ErrIsImage says that an image was given where a delta belongs.
var ErrIsImage = errors.New("it is an image, not a delta; make one with `sheaf delta create`")

// A Manifest is what a delta says of itself: enough to decide whether to fetch
// the rest. Nothing in it is vouched for.
type Manifest struct {
	Descriptor v1.Descriptor // with the artifact type
	Raw        []byte
	Format     Format
	// Target is the manifest digest of the image that the delta makes.
	Target digest.Digest
	// Source and SourceID are the manifest and config digests of the image that
	// it applies to. Any image with that ID will do. Early deltas may lack them.
	Source, SourceID digest.Digest
	// Reused are the diff_ids of the layers that it takes over from the source.
	Reused []digest.Digest

	manifest v1.Manifest
}

// ParseManifest reads a delta's manifest.
func ParseManifest(raw []byte) (*Manifest, error) {
	if image.IsIndex(raw) {
		return nil, ErrIsImage
	}
	parsed, err := image.ParseManifest(raw)
	if err != nil {
		return nil, err
	}
	m := &Manifest{Descriptor: image.Describe(parsed.MediaType, raw), Raw: raw, manifest: parsed}
	m.Descriptor.ArtifactType = parsed.ArtifactType
	var known bool
	if m.Format, known = FormatOf(parsed.ArtifactType); !known {
		return nil, notDelta(cmp.Or(parsed.ArtifactType, parsed.Config.MediaType))
	}
	for _, field := range []struct {
		key string
		to  *digest.Digest
	}{{AnnotationTarget, &m.Target}, {AnnotationSource, &m.Source}, {AnnotationSourceConfig, &m.SourceID}} {
		*field.to = digest.Digest(parsed.Annotations[field.key])
		if err := image.CheckDigest(*field.to); err != nil && (*field.to != "" || field.key == AnnotationTarget) {
			return nil, fmt.Errorf("annotation %s: %w", field.key, err)
		}
	}
	if list := parsed.Annotations[annotationReusedDiffID]; list != "" {
		if err := json.Unmarshal([]byte(list), &m.Reused); err != nil {
			return nil, fmt.Errorf("annotation %s: %w", annotationReusedDiffID, err)
		}
	}
	if parsed.Subject != nil && parsed.Subject.Digest != m.Target {
		return nil, fmt.Errorf("its subject %s is not its target %s", image.Short(parsed.Subject.Digest), image.Short(m.Target))
	}
	return m, nil
}

func notDelta(kind string) error {
	switch {
	case kind == v1.MediaTypeImageConfig || kind == image.MediaTypeDockerConfig:
		return ErrIsImage
	case (&image.NotImageError{ArtifactType: kind}).IsDelta():
		return fmt.Errorf("it is a delta of the unknown type %.100q; a newer sheaf may read it", kind)
	}
	return fmt.Errorf("it is an artifact of type %.100q, not a delta", kind)
}

// Annotations returns the manifest's annotations.
func (m *Manifest) Annotations() map[string]string { return maps.Clone(m.manifest.Annotations) }

// Blobs describes each blob that the manifest names, once.
func (m *Manifest) Blobs() []v1.Descriptor {
	var blobs []v1.Descriptor
	seen := map[digest.Digest]bool{}
	for _, desc := range append([]v1.Descriptor{m.manifest.Config}, m.manifest.Layers...) {
		if !seen[desc.Digest] {
			seen[desc.Digest], blobs = true, append(blobs, desc)
		}
	}
	return blobs
}

// Size is what the whole delta takes to download.
func (m *Manifest) Size() int64 {
	size := m.Descriptor.Size
	for _, desc := range m.Blobs() {
		size += desc.Size
	}
	return size
}

// entries returns the entries that have a role.
func (m *Manifest) entries(r role) []v1.Descriptor {
	var found []v1.Descriptor
	for _, desc := range m.manifest.Layers {
		if role(desc.Annotations[annotationRole]) == r {
			found = append(found, desc)
		}
	}
	return found
}
