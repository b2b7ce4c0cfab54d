package registrytest

import (
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/sha256"
	"crypto/x509"
	"encoding/base64"
	"encoding/pem"
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"testing"
	"time"

	"github.com/opencontainers/go-digest"
	"github.com/opencontainers/image-spec/specs-go"
	v1 "github.com/opencontainers/image-spec/specs-go/v1"

	"github.com/sheaf/sheaf/internal/testkit"
)

// A Signer makes signatures in cosign's two formats with a key of its own.
type Signer struct {
	// PublicKey is the path of a PEM file.
	PublicKey string
	t         testing.TB
	key       *ecdsa.PrivateKey
	// certificates, if there are any, lead from the key's own to a root.
	certificates []*x509.Certificate
	log          *Log
	clock        *Authority
	at           time.Time
}

// NewSigner makes a P-256 key.
func NewSigner(t testing.TB) Signer {
	t.Helper()
	key, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	testkit.Check(t, err)
	der, err := x509.MarshalPKIXPublicKey(key.Public())
	testkit.Check(t, err)
	return Signer{PublicKey: writeTemp(t, "cosign.pub", pem.EncodeToMemory(&pem.Block{Type: "PUBLIC KEY", Bytes: der})), t: t, key: key}
}

func writeTemp(t testing.TB, name string, data []byte) string {
	t.Helper()
	path := filepath.Join(t.TempDir(), name)
	testkit.Check(t, os.WriteFile(path, data, 0o644))
	return path
}

func (s Signer) sign(message []byte) []byte {
	hashed := sha256.Sum256(message)
	sig, err := ecdsa.SignASN1(rand.Reader, s.key, hashed[:])
	testkit.Check(s.t, err)
	return sig
}

// SignatureTag is where cosign keeps simple-signing payloads for a manifest.
func SignatureTag(d digest.Digest) string { return "sha256-" + d.Encoded() + ".sig" }

// Simple signs a manifest digest and a name, to be put under SignatureTag.
func (s Signer) Simple(d digest.Digest, identity string) testkit.Built {
	return s.Payload(claim("cosign container image signature", d, identity))
}

func claim(kind string, d digest.Digest, identity string) []byte {
	return fmt.Appendf(nil, `{"critical":{"identity":{"docker-reference":%q},"image":{"docker-manifest-digest":%q},"type":%q},"optional":{}}`, identity, d, kind)
}

// Payload signs any bytes as if they were a simple-signing payload.
func (s Signer) Payload(payload []byte) testkit.Built {
	blobs, proof := testkit.Blobs{}, s.sign(payload)
	layer := blobs.Add("application/vnd.dev.cosign.simplesigning.v1+json", payload)
	layer.Annotations = s.payloadEvidence(payload, proof)
	layer.Annotations["dev.cosignproject.cosign/signature"] = base64.StdEncoding.EncodeToString(proof)
	return artifact(blobs, v1.Manifest{Config: blobs.Add(v1.MediaTypeImageConfig, []byte("{}")), Layers: []v1.Descriptor{layer}})
}

// Together puts the payloads of several signers into one manifest, as cosign does.
func Together(signatures ...testkit.Built) testkit.Built {
	blobs := testkit.Blobs{}
	m := v1.Manifest{Config: signatures[0].Manifest.Config}
	for _, s := range signatures {
		maps.Copy(blobs, s.Blobs)
		m.Layers = append(m.Layers, s.Manifest.Layers...)
	}
	return artifact(blobs, m)
}

const signPredicate = "https://sigstore.dev/cosign/sign/v1"

// Bundle signs a manifest as cosign 3 does, in a referrer of it.
func (s Signer) Bundle(subject v1.Descriptor) testkit.Built { return s.Attest(subject, signPredicate) }

// NamedBundle is Bundle with "cosign sign -a docker-reference=NAME".
func (s Signer) NamedBundle(subject v1.Descriptor, name string) testkit.Built {
	return s.envelope(subject, signPredicate, object{"docker-reference": name})
}

// Attest makes a bundle with any type of predicate.
func (s Signer) Attest(subject v1.Descriptor, predicateType string) testkit.Built {
	return s.envelope(subject, predicateType, object{})
}

// An object is JSON. Byte slices in it are written in base64.
type object = map[string]any

func (s Signer) envelope(subject v1.Descriptor, predicateType string, annotations object) testkit.Built {
	const bundleType, payloadType = "application/vnd.dev.sigstore.bundle.v0.3+json", "application/vnd.in-toto+json"
	statement := testkit.JSON(object{
		"_type": "https://in-toto.io/Statement/v1", "predicateType": predicateType, "predicate": object{},
		"subject": []object{{"digest": object{"sha256": subject.Digest.Encoded()}, "annotations": annotations}},
	})
	proof := s.sign(fmt.Appendf(nil, "DSSEv1 %d %s %d %s", len(payloadType), payloadType, len(statement), statement))
	envelope := object{"payload": statement, "payloadType": payloadType, "signatures": []object{{"sig": proof}}}
	bundle := object{"mediaType": bundleType, "dsseEnvelope": envelope, "verificationMaterial": s.bundleEvidence(envelope, statement, proof)}
	blobs := testkit.Blobs{}
	subject.Annotations = nil
	return artifact(blobs, v1.Manifest{
		ArtifactType: bundleType, Subject: &subject,
		Config: blobs.Add(v1.MediaTypeEmptyJSON, []byte("{}")),
		Layers: []v1.Descriptor{blobs.Add(bundleType, testkit.JSON(bundle))},
	})
}

func artifact(blobs testkit.Blobs, m v1.Manifest) testkit.Built {
	m.Versioned, m.MediaType = specs.Versioned{SchemaVersion: 2}, v1.MediaTypeImageManifest
	return testkit.Built{Descriptor: blobs.Add(m.MediaType, testkit.JSON(m)), Manifest: m, Blobs: blobs}
}
