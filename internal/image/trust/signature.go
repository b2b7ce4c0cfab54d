package trust

import (
	"encoding/base64"
	"encoding/json"
	"errors"
	"fmt"
	"strings"

	"github.com/opencontainers/go-digest"
	v1 "github.com/opencontainers/image-spec/specs-go/v1"

	"github.com/sheaf/sheaf/internal/image"
)

// The names that cosign gives to signatures in a registry.
const (
	// SimpleSigningType is the layer type of a payload whose signature is in
	// the layer's SignatureAnnotation.
	SimpleSigningType   = "application/vnd.dev.cosign.simplesigning.v1+json"
	SignatureAnnotation = "dev.cosignproject.cosign/signature"
	// referrerType is the artifact type of simple-signing payloads that are
	// attached as a referrer rather than by tag.
	referrerType = "application/vnd.dev.cosign.artifact.sig.v1+json"
	// bundlePrefix starts the layer and artifact type of what cosign 3 writes.
	bundlePrefix        = "application/vnd.dev.sigstore.bundle"
	predicateAnnotation = "dev.sigstore.bundle.predicateType"
	signPredicate       = "https://sigstore.dev/cosign/sign/v1"
	statementType       = "application/vnd.in-toto+json"
	simpleSigningClaim  = "cosign container image signature"
)

// Limits on signature artifacts.
const (
	// maxPayloadSize bounds one payload or bundle.
	maxPayloadSize = 1 << 20
	// maxSignatures bounds the layers of one signature manifest.
	maxSignatures = 256
	// maxEnvelopeSignatures bounds the signers of one bundle.
	maxEnvelopeSignatures = 16
)

// A signature is a statement and a proof that has yet to be checked. Nothing
// in the statement counts until a trusted key has verified it.
type signature struct {
	signed    []byte // the bytes that proof covers
	proof     []byte
	statement []byte
	parse     func(statement []byte) ([]claim, error)
}

// A claim is what a signer says: that a manifest is good, and may be known by
// a name. The name is empty in a bundle from cosign 3.
type claim struct {
	manifest digest.Digest
	identity string
}

// MayBeSignature reports whether an entry in a list of referrers is worth
// fetching for its signatures. Some registries list an artifact by its config
// type, which for cosign is the empty one.
func MayBeSignature(d v1.Descriptor) bool {
	if strings.HasPrefix(d.ArtifactType, bundlePrefix) || d.ArtifactType == v1.MediaTypeEmptyJSON || d.ArtifactType == "" {
		return signsImage(d.Annotations)
	}
	return d.ArtifactType == referrerType
}

// IsSignature reports whether a manifest holds image signatures, as opposed to
// attestations or anything else.
func IsSignature(m *v1.Manifest) bool {
	for _, layer := range m.Layers {
		if layer.MediaType == SimpleSigningType || strings.HasPrefix(layer.MediaType, bundlePrefix) && signsImage(m.Annotations) {
			return true
		}
	}
	return false
}

func signsImage(annotations map[string]string) bool {
	predicate, stated := annotations[predicateAnnotation]
	return !stated || predicate == signPredicate
}

// readSignatures returns the signatures in one artifact. Anyone who can write
// to a repository can add to its signatures, so a layer that cannot be read
// must not hide the others: it is reported beside them.
func readSignatures(a image.Artifact) (sigs []signature, damage error) {
	parts, err := a.Parts()
	if err != nil {
		return nil, err
	}
	if len(parts)-1 > maxSignatures {
		return nil, fmt.Errorf("%d signatures in one manifest; the limit is %d", len(parts)-1, maxSignatures)
	}
	for _, layer := range parts {
		if layer.MediaType != SimpleSigningType && !strings.HasPrefix(layer.MediaType, bundlePrefix) {
			continue
		}
		found, err := parseLayer(layer, a.Blobs[layer.Digest])
		if err != nil && damage == nil {
			damage = fmt.Errorf("read signature %s: %w", image.Short(layer.Digest), err)
		}
		sigs = append(sigs, found...)
	}
	return sigs, damage
}

// Subject returns the digest that a signature artifact says it is for, or "".
// It tells where to file the artifact, and proves nothing.
func Subject(a image.Artifact) digest.Digest {
	sigs, _ := readSignatures(a)
	for _, s := range sigs {
		if claims, err := s.parse(s.statement); err == nil && len(claims) > 0 && image.CheckDigest(claims[0].manifest) == nil {
			return claims[0].manifest
		}
	}
	return ""
}

func parseLayer(layer v1.Descriptor, body []byte) ([]signature, error) {
	if len(body) > maxPayloadSize {
		return nil, fmt.Errorf("it exceeds the limit of %d MiB", maxPayloadSize>>20)
	}
	if layer.MediaType != SimpleSigningType {
		return parseBundle(body)
	}
	proof, err := base64.StdEncoding.DecodeString(layer.Annotations[SignatureAnnotation])
	if err != nil {
		return nil, err
	}
	return []signature{{signed: body, proof: proof, statement: body, parse: parseSimpleSigning}}, nil
}

func parseBundle(body []byte) ([]signature, error) {
	var bundle struct {
		Envelope *struct {
			Payload     []byte `json:"payload"`
			PayloadType string `json:"payloadType"`
			Signatures  []struct {
				Sig []byte `json:"sig"`
			} `json:"signatures"`
		} `json:"dsseEnvelope"`
	}
	if err := json.Unmarshal(body, &bundle); err != nil {
		return nil, err
	}
	envelope := bundle.Envelope
	if envelope == nil || envelope.PayloadType != statementType {
		return nil, errors.New("the bundle holds no in-toto statement")
	}
	if len(envelope.Signatures) > maxEnvelopeSignatures {
		return nil, fmt.Errorf("%d signers in one bundle; the limit is %d", len(envelope.Signatures), maxEnvelopeSignatures)
	}
	// DSSE signs this encoding of the payload and its type, not the payload.
	signed := fmt.Appendf(nil, "DSSEv1 %d %s %d %s", len(statementType), statementType, len(envelope.Payload), envelope.Payload)
	var sigs []signature
	for _, s := range envelope.Signatures {
		sigs = append(sigs, signature{signed: signed, proof: s.Sig, statement: envelope.Payload, parse: parseStatement})
	}
	return sigs, nil
}

func parseSimpleSigning(payload []byte) ([]claim, error) {
	var doc struct {
		Critical json.RawMessage `json:"critical"`
	}
	if err := json.Unmarshal(payload, &doc); err != nil {
		return nil, err
	}
	// The format requires a verifier to refuse critical fields it does not know.
	var critical struct {
		Type  string `json:"type"`
		Image struct {
			Digest digest.Digest `json:"docker-manifest-digest"`
		} `json:"image"`
		Identity struct {
			Reference string `json:"docker-reference"`
		} `json:"identity"`
	}
	if err := decodeStrict(doc.Critical, &critical); err != nil {
		return nil, err
	}
	if critical.Type != simpleSigningClaim {
		return nil, fmt.Errorf("it is a %q, not an image signature", critical.Type)
	}
	return []claim{{critical.Image.Digest, critical.Identity.Reference}}, nil
}

func parseStatement(payload []byte) ([]claim, error) {
	var statement struct {
		PredicateType string `json:"predicateType"`
		Subject       []struct {
			Name   string                      `json:"name"`
			Digest map[digest.Algorithm]string `json:"digest"`
		} `json:"subject"`
	}
	if err := json.Unmarshal(payload, &statement); err != nil {
		return nil, err
	}
	// The same key may attest a failed vulnerability scan of this very image.
	if statement.PredicateType != signPredicate {
		return nil, fmt.Errorf("it is an attestation of type %q, not an image signature", statement.PredicateType)
	}
	var claims []claim
	for _, subject := range statement.Subject {
		for algorithm, encoded := range subject.Digest {
			claims = append(claims, claim{digest.NewDigestFromEncoded(algorithm, encoded), subject.Name})
		}
	}
	return claims, nil
}
