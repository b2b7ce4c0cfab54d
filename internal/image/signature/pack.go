package signature

import (
	"bytes"
	"encoding/json"
	"errors"
	"slices"

	"github.com/opencontainers/image-spec/specs-go"
	v1 "github.com/opencontainers/image-spec/specs-go/v1"

	"github.com/sheaf/sheaf/internal/format/text"
	"github.com/sheaf/sheaf/internal/image"
)

// sigstorePrefix starts podman's encoding of anything but an OpenPGP signature.
const sigstorePrefix = "\x00sigstore-json\n"

// Encode returns s as podman keeps it in a lookaside and in its storage.
func (s Signature) Encode() []byte {
	if s.Format() == OpenPGP {
		return s.Payload
	}
	return append([]byte(sigstorePrefix), marshal(s)...)
}

// Decode undoes Encode.
func Decode(blob []byte) (s Signature, err error) {
	if rest, ok := bytes.CutPrefix(blob, []byte(sigstorePrefix)); ok {
		err = text.DecodeJSON(rest, &s)
		return s, err
	}
	blob = bytes.TrimPrefix(blob, []byte("\x00simple-signing\n"))
	// Every OpenPGP packet starts with this bit set, and an error page does not.
	if len(blob) == 0 || blob[0]&0x80 == 0 {
		return s, errors.New("it is not a signature")
	}
	return Signature{MediaType: OpenPGPType, Payload: blob}, nil
}

// Pack makes artifacts of the signatures of subject. The same signatures always
// give the same artifacts, so a store that is given them again keeps one copy.
func Pack(subject v1.Descriptor, signatures []Signature) []image.Artifact {
	var artifacts []image.Artifact
	var payloads []Signature
	for i, s := range signatures {
		switch {
		case slices.ContainsFunc(signatures[:i], s.Equal):
		case s.Format() == Cosign:
			payloads = append(payloads, s)
		case s.Format() == Bundle:
			artifacts = append(artifacts, s.alone(&v1.Descriptor{MediaType: subject.MediaType, Digest: subject.Digest, Size: subject.Size}))
		case s.Format() == OpenPGP:
			artifacts = append(artifacts, s.alone(nil))
		}
	}
	for group := range slices.Chunk(payloads, MaxPerArtifact) {
		blobs := image.Blobs{}
		var layers []v1.Descriptor
		for _, s := range group {
			layers = append(layers, s.addTo(blobs))
		}
		artifacts = append(artifacts, Tagged(layers, blobs))
	}
	return artifacts
}

func (s Signature) addTo(blobs image.Blobs) v1.Descriptor {
	layer := blobs.Add(s.MediaType, s.Payload)
	layer.Annotations = s.Annotations
	return layer
}

func (s Signature) alone(subject *v1.Descriptor) image.Artifact {
	blobs := image.Blobs{}
	return NewArtifact(s.MediaType, subject, []v1.Descriptor{s.addTo(blobs)}, blobs)
}

// NewArtifact makes an artifact with the empty config, which it adds to blobs.
func NewArtifact(artifactType string, subject *v1.Descriptor, layers []v1.Descriptor, blobs image.Blobs) image.Artifact {
	config := blobs.Add(v1.MediaTypeEmptyJSON, v1.DescriptorEmptyJSON.Data)
	return finish(v1.Manifest{ArtifactType: artifactType, Config: config, Layers: layers, Subject: subject}, blobs)
}

// Tagged makes the artifact that cosign keeps under a tag. That has an image's
// config, which it adds to blobs.
func Tagged(layers []v1.Descriptor, blobs image.Blobs) image.Artifact {
	config := v1.Image{RootFS: v1.RootFS{Type: "layers"}}
	for _, layer := range layers {
		config.RootFS.DiffIDs = append(config.RootFS.DiffIDs, layer.Digest)
	}
	return finish(v1.Manifest{Config: blobs.Add(v1.MediaTypeImageConfig, marshal(config)), Layers: layers}, blobs)
}

func finish(m v1.Manifest, blobs image.Blobs) image.Artifact {
	m.Versioned, m.MediaType = specs.Versioned{SchemaVersion: 2}, v1.MediaTypeImageManifest
	raw := marshal(m)
	return image.Artifact{Descriptor: image.Describe(m.MediaType, raw), Raw: raw, Blobs: blobs}
}

func marshal[T Signature | v1.Image | v1.Manifest](value T) []byte {
	raw, _ := json.Marshal(value) // These types always marshal.
	return raw
}
