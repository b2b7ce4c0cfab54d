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

// Limits on attachments, which are held in memory.
const (
	MaxArtifactSize = 16 << 20
	MaxAttachments  = 256
)

// Artifact is a small manifest with all of its blobs, such as a signature, or an
// index without any. The descriptor's annotations and artifact type are kept.
type Artifact struct {
	Descriptor v1.Descriptor
	Raw        []byte
	Blobs      Blobs // the config and layers
}

// LoadArtifact reads and verifies the artifact whose manifest desc describes.
func LoadArtifact(ctx context.Context, src BlobSource, desc v1.Descriptor) (Artifact, error) {
	a := Artifact{Descriptor: desc, Blobs: Blobs{}}
	var err error
	if a.Raw, err = ReadBlob(ctx, src, desc, MaxManifestSize); err != nil {
		return a, err
	}
	parts, err := a.Parts()
	if err != nil {
		return a, err
	}
	var total int64
	for _, part := range parts {
		if total += part.Size; total > MaxArtifactSize {
			return a, fmt.Errorf("artifact %s exceeds the limit of %d MiB", Short(desc.Digest), MaxArtifactSize>>20)
		}
		if a.Blobs[part.Digest], err = ReadBlob(ctx, src, part, MaxArtifactSize); err != nil {
			return a, err
		}
	}
	return a, nil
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

// LoadAttachments reads and verifies artifacts.
func LoadAttachments(ctx context.Context, src BlobSource, list []v1.Descriptor) ([]Artifact, error) {
	if len(list) > MaxAttachments {
		return nil, fmt.Errorf("the image has %d attachments, over the limit of %d", len(list), MaxAttachments)
	}
	var artifacts []Artifact
	for _, desc := range list {
		a, err := LoadArtifact(ctx, src, desc)
		if err != nil {
			return nil, fmt.Errorf("read attachment: %w", err)
		}
		artifacts = append(artifacts, a)
	}
	return artifacts, nil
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
