package image

import (
	_ "crypto/sha256" // for go-digest
	"encoding/json"
	"errors"
	"fmt"
	"strings"

	"github.com/opencontainers/go-digest"
	v1 "github.com/opencontainers/image-spec/specs-go/v1"

	"github.com/sheaf/sheaf/internal/format/text"
)

// maxBlobSize keeps sums of sizes from overflowing.
const maxBlobSize = 1 << 50

// CheckDigest accepts well-formed SHA-256 digests, which are safe in paths and URLs.
func CheckDigest(d digest.Digest) error {
	if !strings.HasPrefix(string(d), "sha256:") || d.Validate() != nil {
		return fmt.Errorf("%.100q is not a sha256 digest", string(d))
	}
	return nil
}

// NotImageError says that a manifest describes some other artifact.
type NotImageError struct{ ArtifactType string }

// IsDelta reports whether the artifact is a delta between images.
func (e *NotImageError) IsDelta() bool { return strings.Contains(e.ArtifactType, "delta.v") }

func (e *NotImageError) Error() string {
	if e.IsDelta() {
		return "it is a delta, not an image; use `sheaf delta apply` or `sheaf delta import`"
	}
	return fmt.Sprintf("it is an artifact of type %.100q, not an image", e.ArtifactType)
}

// ParseManifest reads the manifest of an image or of any other artifact, checks
// its descriptors, and fills in the media type where it is left out.
func ParseManifest(raw []byte) (v1.Manifest, error) {
	var m v1.Manifest
	if err := json.Unmarshal(raw, &m); err != nil {
		return m, fmt.Errorf("parse manifest: %w", err)
	}
	if m.MediaType == "" {
		m.MediaType = v1.MediaTypeImageManifest
		if m.Config.MediaType == MediaTypeDockerConfig {
			m.MediaType = MediaTypeDockerManifest
		}
	}
	switch {
	case m.SchemaVersion == 1:
		return m, errors.New("the manifest has Docker's obsolete schema 1; convert it with `skopeo copy --format oci`")
	case m.SchemaVersion != 2 || (m.MediaType != v1.MediaTypeImageManifest && m.MediaType != MediaTypeDockerManifest):
		return m, fmt.Errorf("not an image manifest: schema version %d, media type %.100q", m.SchemaVersion, m.MediaType)
	case len(m.Layers) > MaxLayers:
		return m, fmt.Errorf("the manifest has %d layers, over the limit of %d", len(m.Layers), MaxLayers)
	}
	for _, desc := range append([]v1.Descriptor{m.Config}, m.Layers...) {
		if err := CheckDigest(desc.Digest); err != nil {
			return m, fmt.Errorf("parse manifest: %w", err)
		}
		if desc.Size < 0 || desc.Size > maxBlobSize {
			return m, fmt.Errorf("parse manifest: blob %s has the impossible size %d", Short(desc.Digest), desc.Size)
		}
	}
	return m, nil
}

// IsImageManifest reports whether raw is the manifest of an image, and not of an artifact.
func IsImageManifest(raw []byte) bool {
	_, err := parseImageManifest(raw)
	return err == nil
}

func parseImageManifest(raw []byte) (v1.Manifest, error) {
	m, err := ParseManifest(raw)
	if err != nil {
		return m, err
	}
	if m.Config.MediaType != v1.MediaTypeImageConfig && m.Config.MediaType != MediaTypeDockerConfig {
		if m.ArtifactType == "" {
			m.ArtifactType = m.Config.MediaType
		}
		return m, &NotImageError{m.ArtifactType}
	}
	for _, layer := range m.Layers {
		if strings.HasSuffix(layer.MediaType, "+encrypted") {
			return m, errors.New("its layers are encrypted; decrypt them with `skopeo copy --decryption-key`")
		}
		if strings.HasSuffix(layer.MediaType, "+json") { // a signature or attestation in an image's clothes
			return m, &NotImageError{layer.MediaType}
		}
	}
	return m, nil
}

// IsIndex reports whether a manifest, by its bytes, lists other manifests.
func IsIndex(raw []byte) bool {
	var shape struct{ Manifests, Layers json.RawMessage }
	return json.Unmarshal(raw, &shape) == nil && shape.Manifests != nil && shape.Layers == nil
}

// ParseIndex reads an OCI index or a Docker manifest list.
func ParseIndex(raw []byte) (v1.Index, error) {
	var index v1.Index
	if err := json.Unmarshal(text.Normalize(raw), &index); err != nil {
		return index, fmt.Errorf("parse index: %w", err)
	}
	if index.SchemaVersion != 2 {
		return index, fmt.Errorf("parse index: unknown schema version %d", index.SchemaVersion)
	}
	return index, nil
}
