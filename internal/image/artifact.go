package image

import (
	"context"
	"encoding/json"
	"fmt"

	v1 "github.com/opencontainers/image-spec/specs-go/v1"
)

// AnnotationAttachments lists, on an image's entry in index.json, the
// descriptors of its attachments as JSON. They are not entries of their own,
// because skopeo and podman refuse an unnamed choice among several.
const AnnotationAttachments = "io.sheaf.attachments"

// MaxArtifactSize bounds the blobs of an Artifact, which are held in memory.
const MaxArtifactSize = 16 << 20

// Artifact is a small manifest with all of its blobs, such as a signature, or an
// index without any. The descriptor's annotations and artifact type are kept.
type Artifact struct {
	Descriptor v1.Descriptor
	Raw        []byte
	Blobs      Blobs // the config and layers
}

// LoadArtifact reads and verifies the artifact whose manifest desc describes.
func LoadArtifact(ctx context.Context, src BlobSource, desc v1.Descriptor) (Artifact, error) {
	a, err := loadManifest(ctx, src, desc)
	if err != nil {
		return a, err
	}
	if a.Size()-int64(len(a.Raw)) > MaxArtifactSize {
		return a, fmt.Errorf("artifact %s exceeds the limit of %d MiB", Short(desc.Digest), MaxArtifactSize>>20)
	}
	return a, a.loadBlobs(ctx, src)
}

func loadManifest(ctx context.Context, src BlobSource, desc v1.Descriptor) (Artifact, error) {
	raw, err := ReadBlob(ctx, src, desc, MaxManifestSize)
	return Artifact{Descriptor: desc, Raw: raw, Blobs: Blobs{}}, err
}

func (a Artifact) loadBlobs(ctx context.Context, src BlobSource) error {
	parts, err := a.Parts()
	if err != nil {
		return err
	}
	for _, part := range parts {
		// cosign's signatures by several keys often share one payload.
		if had, ok := a.Blobs[part.Digest]; ok && int64(len(had)) == part.Size {
			continue
		}
		if a.Blobs[part.Digest], err = ReadBlob(ctx, src, part, MaxArtifactSize); err != nil {
			return err
		}
	}
	return nil
}

// Is reports whether desc describes the artifact's manifest.
func (a Artifact) Is(desc v1.Descriptor) bool { return a.Descriptor.Digest == desc.Digest }

// Size is the size of the manifest and of all that it lists.
func (a Artifact) Size() int64 {
	size := int64(len(a.Raw))
	parts, _ := a.Parts() // One that cannot be parsed lists nothing.
	for _, part := range parts {
		size += part.Size
	}
	return size
}

// Parts describes the artifact's config and layers. An index has none.
func (a Artifact) Parts() ([]v1.Descriptor, error) {
	if IsIndex(a.Raw) {
		return nil, nil
	}
	m, err := ParseManifest(a.Raw)
	if err != nil {
		return nil, err
	}
	return append([]v1.Descriptor{m.Config}, m.Layers...), nil
}

// AttachmentsOf lists the attachments that an index entry names.
func AttachmentsOf(entry v1.Descriptor) ([]v1.Descriptor, error) {
	value := entry.Annotations[AnnotationAttachments]
	if value == "" {
		return nil, nil
	}
	var list []v1.Descriptor
	if err := json.Unmarshal([]byte(value), &list); err != nil {
		return nil, fmt.Errorf("parse annotation %s: %w", AnnotationAttachments, err)
	}
	return list, nil
}

// IndexEntry returns the entry of index.json for a manifest, with its name and
// attachments if it has any.
func IndexEntry(manifest v1.Descriptor, name string, attachments []v1.Descriptor) v1.Descriptor {
	annotations := map[string]string{}
	for key, value := range manifest.Annotations {
		if key != v1.AnnotationRefName && key != AnnotationAttachments {
			annotations[key] = value
		}
	}
	if name != "" {
		annotations[v1.AnnotationRefName] = name
	}
	if len(attachments) > 0 {
		list, _ := json.Marshal(attachments) // descriptors always marshal
		annotations[AnnotationAttachments] = string(list)
	}
	manifest.Annotations = annotations
	return manifest
}
