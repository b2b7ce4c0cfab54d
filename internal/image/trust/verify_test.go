package trust_test

import (
	"bytes"
	"encoding/json"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/opencontainers/image-spec/specs-go"
	v1 "github.com/opencontainers/image-spec/specs-go/v1"

	"github.com/sheaf/sheaf/internal/image"
	"github.com/sheaf/sheaf/internal/image/signature"
	"github.com/sheaf/sheaf/internal/image/trust"
	"github.com/sheaf/sheaf/internal/testkit"
	rt "github.com/sheaf/sheaf/internal/testkit/registrytest"
)

var (
	subject = testkit.Image{}.Build()
	another = testkit.Image{Arch: "riscv64"}.Build()
)

// signed returns subject with attachments.
func signed(t testing.TB, attachments ...testkit.Built) *image.Image {
	t.Helper()
	img, err := image.Load(t.Context(), image.Blobs(subject.Blobs), subject.Descriptor)
	testkit.Check(t, err)
	for _, a := range attachments {
		img.Attach(image.Artifact{Descriptor: a.Descriptor, Raw: a.Blobs[a.Descriptor.Digest], Blobs: image.Blobs(a.Blobs)})
	}
	return img
}

func verify(t *testing.T, key string, img *image.Image) error {
	t.Helper()
	required, err := trust.Signers{Keys: []string{key}}.Requirements()
	testkit.Check(t, err)
	return required.Verify(t.Context(), img)
}

func index(children ...v1.Descriptor) testkit.Built {
	blobs := testkit.Blobs{}
	raw := testkit.JSON(v1.Index{Versioned: specs.Versioned{SchemaVersion: 2}, Manifests: children})
	return testkit.Built{Descriptor: blobs.Add(v1.MediaTypeImageIndex, raw), Blobs: blobs}
}

// altered changes the text of a signature's payload or bundle.
func altered(sig testkit.Built, old, replacement string) testkit.Built {
	d := sig.Manifest.Layers[0].Digest
	sig.Blobs[d] = bytes.Replace(sig.Blobs[d], []byte(old), []byte(replacement), 1)
	return sig
}

func TestVerify(t *testing.T) {
	key, stranger := rt.NewSigner(t), rt.NewSigner(t)
	own, other := subject.Descriptor, another.Descriptor
	inner := index(other, own)
	outer, unrelated := index(inner.Descriptor), index(other)
	forged := index(own)
	forged.Blobs[unrelated.Descriptor.Digest], forged.Descriptor = forged.Blobs[forged.Descriptor.Digest], unrelated.Descriptor
	payload := func(critical string) testkit.Built {
		return key.Payload([]byte(`{"critical":{"image":{"docker-manifest-digest":"` + own.Digest.String() + `"},` + critical + `}}`))
	}
	const claim = `"type":"cosign container image signature"`
	for name, c := range map[string]struct {
		attachments []testkit.Built
		refusal     string
	}{
		"simple":                   {[]testkit.Built{key.Simple(own.Digest, "any/name")}, ""},
		"bundle":                   {[]testkit.Built{key.Bundle(own)}, ""},
		"one good among bad":       {[]testkit.Built{altered(key.Bundle(own), "{", "!"), stranger.Bundle(own), key.Bundle(other), key.Bundle(own)}, ""},
		"through nested indexes":   {[]testkit.Built{key.Bundle(outer.Descriptor), outer, inner}, ""},
		"none":                     {nil, "no signature"},
		"wrong key":                {[]testkit.Built{stranger.Simple(own.Digest, "n"), stranger.Bundle(own)}, "made with that key"},
		"other image":              {[]testkit.Built{key.Simple(other.Digest, "n")}, "another image"},
		"bundle of other image":    {[]testkit.Built{key.Bundle(other)}, "another image"},
		"edited payload":           {[]testkit.Built{altered(key.Simple(other.Digest, "n"), other.Digest.String(), own.Digest.String())}, "made with that key"},
		"attestation":              {[]testkit.Built{key.Attest(own, "https://slsa.dev/provenance/v1")}, "not an image signature"},
		"other type of claim":      {[]testkit.Built{payload(`"type":"atomic container signature"`)}, "not an image signature"},
		"unknown critical field":   {[]testkit.Built{payload(claim + `,"expires":1`)}, "expires"},
		"repeated critical field":  {[]testkit.Built{payload(claim + `,"Image":{}`)}, "twice"},
		"damaged bundle":           {[]testkit.Built{altered(key.Bundle(own), "{", "!")}, "read signature"},
		"index is missing":         {[]testkit.Built{key.Bundle(outer.Descriptor), outer}, "another image"},
		"index of other images":    {[]testkit.Built{key.Bundle(unrelated.Descriptor), unrelated}, "another image"},
		"index with a false label": {[]testkit.Built{key.Bundle(unrelated.Descriptor), forged}, "another image"},
	} {
		t.Run(name, func(t *testing.T) {
			if err := verify(t, key.PublicKey, signed(t, c.attachments...)); c.refusal == "" {
				testkit.Check(t, err)
			} else {
				testkit.WantError(t, err, key.PublicKey, c.refusal)
			}
		})
	}
}

func read(t testing.TB, path string) string {
	t.Helper()
	data, err := os.ReadFile(path)
	testkit.Check(t, err)
	return string(data)
}

func write(t testing.TB, text string) string {
	t.Helper()
	path := filepath.Join(t.TempDir(), "file")
	testkit.Check(t, os.WriteFile(path, []byte(text), 0o600))
	return path
}

func TestKeyFiles(t *testing.T) {
	key := rt.NewSigner(t)
	pem := read(t, key.PublicKey)
	for _, text := range []string{"\ufeff" + pem, strings.ReplaceAll(pem, "\n", "\r\n"), strings.TrimSpace(pem), read(t, "testdata/rsa.pub") + pem} {
		testkit.Check(t, verify(t, write(t, text), signed(t, key.Bundle(subject.Descriptor))))
	}
	for text, want := range map[string]string{
		"": "no PEM public key",
		strings.ReplaceAll(pem, "PUBLIC", "ENCRYPTED SIGSTORE PRIVATE"): "this is a private key",
		strings.ReplaceAll(pem, "PUBLIC KEY", "CERTIFICATE"):            "CERTIFICATE",
	} {
		_, err := trust.Signers{Keys: []string{write(t, text)}}.Requirements()
		testkit.WantError(t, err, want)
	}
}

func FuzzSignature(f *testing.F) {
	ca, log, now := rt.NewAuthority(f), rt.NewLog(f), time.Now()
	stranger, gpg := ca.Issue(email, issuer, now).LoggedIn(log, now).StampedBy(ca, now), rt.NewGPG(f, 0)
	// What is signed is another image, so nothing here may pass for subject.
	other := another.Descriptor
	for _, sig := range []testkit.Built{stranger.Bundle(other), stranger.Simple(other.Digest, "n")} {
		layer := sig.Manifest.Layers[0]
		f.Add(layer.MediaType, sig.Blobs[layer.Digest], testkit.JSON(layer.Annotations))
	}
	f.Add(signature.OpenPGPType, gpg.Sign(other.Digest, "n"), []byte("{}"))
	f.Add(signature.OpenPGPType, gpg.SignV3(other.Digest, "n"), []byte("{}"))
	required, err := trust.Signers{
		Keys: []string{stranger.PublicKey, gpg.PublicKey}, Identity: trust.Identity{Subject: email, Issuer: issuer}, TrustedRoot: ca.TrustedRoot(log),
	}.Requirements()
	testkit.Check(f, err)
	f.Fuzz(func(t *testing.T, mediaType string, body, annotations []byte) {
		s := signature.Signature{MediaType: mediaType, Payload: body}
		_ = json.Unmarshal(annotations, &s.Annotations)
		img := signed(t)
		img.Attach(signature.Pack(img.Descriptor, []signature.Signature{s})...)
		for i := range required {
			if required[i:i+1].Verify(t.Context(), img) == nil {
				t.Fatal("accepted without the private key")
			}
		}
	})
}
