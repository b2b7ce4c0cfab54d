// Package signature owns the forms in which signatures are kept and moved:
// cosign's artifacts, sigstore bundles, podman's encoding, and the artifact in
// which sheaf keeps an OpenPGP signature. It checks none; package trust does.
package signature

import (
	"cmp"
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/opencontainers/go-digest"
	v1 "github.com/opencontainers/image-spec/specs-go/v1"

	"github.com/sheaf/sheaf/internal/image"
)

// The names that cosign gives to signatures in a registry.
const (
	// CosignType is the layer type of a payload whose signature, and whatever
	// vouches for that, is in the layer's annotations.
	CosignType = "application/vnd.dev.cosign.simplesigning.v1+json"
	// ProofAnnotation holds the signature over the payload, in base64.
	ProofAnnotation = "dev.cosignproject.cosign/signature"
	// referrerType is the artifact type of such payloads when they are
	// attached as a referrer rather than by tag.
	referrerType = "application/vnd.dev.cosign.artifact.sig.v1+json"
	// bundlePrefix starts the layer and artifact type of what cosign 3 writes.
	bundlePrefix        = "application/vnd.dev.sigstore.bundle"
	predicateAnnotation = "dev.sigstore.bundle.predicateType"
	signPredicate       = "https://sigstore.dev/cosign/sign/v1"
)

// OpenPGPType is the type of the artifact, and of its one layer, in which sheaf
// keeps a signature that podman would keep in a lookaside.
const OpenPGPType = "application/vnd.sheaf.openpgp-signature.v1"

// Limits on signature artifacts.
const (
	// MaxSize bounds one payload or bundle.
	MaxSize = 1 << 20
	// MaxPerArtifact bounds the layers of one signature manifest.
	MaxPerArtifact = 256
)

// A Format is a kind of signature.
type Format string

// The formats.
const (
	Cosign  Format = "cosign"
	Bundle  Format = "bundle"
	OpenPGP Format = "openpgp"
)

// FormatOf returns the format of a layer of this type, or "" if it is no signature.
func FormatOf(mediaType string) Format {
	switch {
	case mediaType == CosignType:
		return Cosign
	case mediaType == OpenPGPType:
		return OpenPGP
	case strings.HasPrefix(mediaType, bundlePrefix):
		return Bundle
	}
	return ""
}

// A Signature is one layer of a signature artifact. Its JSON is podman's.
type Signature struct {
	MediaType   string            `json:"mimeType"`
	Payload     []byte            `json:"payload"`
	Annotations map[string]string `json:"annotations"`
}

// Format returns the kind of signature that s is.
func (s Signature) Format() Format { return FormatOf(s.MediaType) }

// Equal reports whether two signatures are the same in every part.
func (s Signature) Equal(other Signature) bool {
	return s.MediaType == other.MediaType && slices.Equal(s.Payload, other.Payload) && maps.Equal(s.Annotations, other.Annotations)
}

// Subject returns the digest that s says it is for, or "". It tells where to
// file the signature, and proves nothing.
func (s Signature) Subject() digest.Digest {
	content, err := s.Content()
	if err != nil {
		return ""
	}
	if claims, err := content.Claims(); err == nil && len(claims) > 0 && image.CheckDigest(claims[0].Manifest) == nil {
		return claims[0].Manifest
	}
	return ""
}

// Subject returns the first subject that a signature in an artifact has, or "".
func Subject(a image.Artifact) digest.Digest {
	signatures, _ := Read(a)
	for _, s := range signatures {
		if subject := s.Subject(); subject != "" {
			return subject
		}
	}
	return ""
}

// MayBe reports whether an entry in a list of referrers is worth fetching for
// its signatures. Some registries list an artifact by its config type, which
// for cosign is the empty one.
func MayBe(d v1.Descriptor) bool {
	if strings.HasPrefix(d.ArtifactType, bundlePrefix) || d.ArtifactType == v1.MediaTypeEmptyJSON || d.ArtifactType == "" {
		return signsImage(d.Annotations)
	}
	return d.ArtifactType == referrerType
}

// In reports whether a manifest holds image signatures, as opposed to
// attestations or anything else.
func In(m v1.Manifest) bool {
	return slices.ContainsFunc(m.Layers, func(layer v1.Descriptor) bool {
		format := FormatOf(layer.MediaType)
		return format != "" && (format != Bundle || signsImage(m.Annotations))
	})
}

func signsImage(annotations map[string]string) bool {
	predicate, stated := annotations[predicateAnnotation]
	return !stated || predicate == signPredicate
}

// Read returns the signatures in artifacts. Anyone who can write to a
// repository can add to its signatures, so an artifact that cannot be read must
// not hide the others: it is reported beside them.
func Read(artifacts ...image.Artifact) (signatures []Signature, damage error) {
	for _, a := range artifacts {
		parts, err := a.Parts()
		if len(parts)-1 > MaxPerArtifact {
			err = fmt.Errorf("%d signatures in one manifest; the limit is %d", len(parts)-1, MaxPerArtifact)
		}
		if err != nil {
			damage = cmp.Or(damage, err)
			continue
		}
		for _, layer := range parts {
			if FormatOf(layer.MediaType) != "" {
				signatures = append(signatures, Signature{layer.MediaType, a.Blobs[layer.Digest], layer.Annotations})
			}
		}
	}
	return signatures, damage
}
