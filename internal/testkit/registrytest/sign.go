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
	"os"
	"path/filepath"
	"testing"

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
}

// NewSigner makes a P-256 key.
func NewSigner(t testing.TB) Signer {
	t.Helper()
	key, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	testkit.Check(t, err)
	der, err := x509.MarshalPKIXPublicKey(key.Public())
	testkit.Check(t, err)
	path := filepath.Join(t.TempDir(), "cosign.pub")
	testkit.Check(t, os.WriteFile(path, pem.EncodeToMemory(&pem.Block{Type: "PUBLIC KEY", Bytes: der}), 0o644))
	return Signer{path, t, key}
}

func (s Signer) sign(message []byte) string {
	hashed := sha256.Sum256(message)
	sig, err := ecdsa.SignASN1(rand.Reader, s.key, hashed[:])
	testkit.Check(s.t, err)
	return base64.StdEncoding.EncodeToString(sig)
}

// SignatureTag is where cosign keeps simple-signing payloads for a manifest.
func SignatureTag(d digest.Digest) string { return "sha256-" + d.Encoded() + ".sig" }

// Simple signs a manifest digest and a name, to be put under SignatureTag.
func (s Signer) Simple(d digest.Digest, identity string) testkit.Built {
	return s.Payload(fmt.Appendf(nil, `{"critical":{"identity":{"docker-reference":%q},"image":{"docker-manifest-digest":%q},`+
		`"type":"cosign container image signature"},"optional":null}`, identity, d))
}

// Payload signs any bytes as if they were a simple-signing payload.
func (s Signer) Payload(payload []byte) testkit.Built {
	blobs := testkit.Blobs{}
	layer := blobs.Add("application/vnd.dev.cosign.simplesigning.v1+json", payload)
	layer.Annotations = map[string]string{"dev.cosignproject.cosign/signature": s.sign(payload)}
	return artifact(blobs, v1.Manifest{Config: blobs.Add(v1.MediaTypeImageConfig, []byte("{}")), Layers: []v1.Descriptor{layer}})
}

// Bundle signs a manifest as cosign 3 does, in a referrer of it.
func (s Signer) Bundle(subject v1.Descriptor) testkit.Built {
	return s.Attest(subject, "https://sigstore.dev/cosign/sign/v1")
}

// Attest makes a bundle with any type of predicate.
func (s Signer) Attest(subject v1.Descriptor, predicateType string) testkit.Built {
	const bundleType, payloadType = "application/vnd.dev.sigstore.bundle.v0.3+json", "application/vnd.in-toto+json"
	statement := fmt.Appendf(nil, `{"_type":"https://in-toto.io/Statement/v1","subject":[{"digest":{"sha256":%q}}],"predicateType":%q,"predicate":{}}`,
		subject.Digest.Encoded(), predicateType)
	sig := s.sign(fmt.Appendf(nil, "DSSEv1 %d %s %d %s", len(payloadType), payloadType, len(statement), statement))
	bundle := fmt.Appendf(nil, `{"mediaType":%q,"dsseEnvelope":{"payload":%q,"payloadType":%q,"signatures":[{"sig":%q}]}}`,
		bundleType, base64.StdEncoding.EncodeToString(statement), payloadType, sig)
	blobs := testkit.Blobs{}
	subject.Annotations = nil
	return artifact(blobs, v1.Manifest{
		ArtifactType: bundleType, Subject: &subject,
		Config: blobs.Add(v1.MediaTypeEmptyJSON, []byte("{}")),
		Layers: []v1.Descriptor{blobs.Add(bundleType, bundle)},
	})
}

func artifact(blobs testkit.Blobs, m v1.Manifest) testkit.Built {
	m.Versioned, m.MediaType = specs.Versioned{SchemaVersion: 2}, v1.MediaTypeImageManifest
	return testkit.Built{Descriptor: blobs.Add(m.MediaType, testkit.JSON(m)), Manifest: m, Blobs: blobs}
}
