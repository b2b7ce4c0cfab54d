package trust_test

import (
	"crypto"
	"crypto/ecdsa"
	"crypto/ed25519"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/rsa"
	"encoding/json"
	"flag"
	"os"
	"path/filepath"
	"testing"

	"github.com/sheaf/sheaf/internal/image"
	"github.com/sheaf/sheaf/internal/image/registry"
	"github.com/sheaf/sheaf/internal/image/signature"
	"github.com/sheaf/sheaf/internal/testkit"
	rt "github.com/sheaf/sheaf/internal/testkit/registrytest"
)

var update = flag.Bool("update", false, "have cosign make the signatures in testdata anew")

var keyKinds = map[string]func() (crypto.Signer, error){
	"ecdsa-p256": func() (crypto.Signer, error) { return ecdsa.GenerateKey(elliptic.P256(), rand.Reader) },
	"ecdsa-p384": func() (crypto.Signer, error) { return ecdsa.GenerateKey(elliptic.P384(), rand.Reader) },
	"ecdsa-p521": func() (crypto.Signer, error) { return ecdsa.GenerateKey(elliptic.P521(), rand.Reader) },
	"rsa":        func() (crypto.Signer, error) { return rsa.GenerateKey(rand.Reader, 2048) },
	"ed25519": func() (crypto.Signer, error) {
		_, key, err := ed25519.GenerateKey(rand.Reader)
		return key, err
	},
}

// A recording is an image with what cosign wrote for it: a bundle, and a
// simple-signing payload.
type recording struct {
	Manifest, Config []byte
	Signatures       []image.Artifact
}

func record(t *testing.T, kind string) {
	rt.Isolate(t)
	key, err := keyKinds[kind]()
	testkit.Check(t, err)
	cosign := rt.NewCosign(t, key)
	name := rt.Serve(t, rt.InMemory()).PutImage(t, "fleet/os", "v1", testkit.Image{}.Build())
	cosign.Sign(name)
	cosign.Sign(name, "--new-bundle-format=false", "--registry-referrers-mode=legacy")

	remote, err := registry.NewClient(registry.Options{TLSVerify: new(false)}).Open(t.Context(), name)
	testkit.Check(t, err)
	img, err := remote.Image(t.Context(), image.Platform{}, nil)
	testkit.Check(t, err)
	signatures, err := remote.Signatures(t.Context(), img)
	testkit.Check(t, err)
	public, err := os.ReadFile(cosign.PublicKey)
	testkit.Check(t, err)
	testkit.Check(t, os.WriteFile(filepath.Join("testdata", kind+".pub"), public, 0o644))
	testkit.Check(t, os.WriteFile(filepath.Join("testdata", kind+".json"), testkit.JSON(recording{img.RawManifest, img.RawConfig, signatures}), 0o644))
}

func TestSignaturesMadeByCosign(t *testing.T) {
	if *update {
		for kind := range keyKinds {
			record(t, kind)
		}
	}
	for kind := range keyKinds {
		t.Run(kind, func(t *testing.T) {
			data, err := os.ReadFile(filepath.Join("testdata", kind+".json"))
			testkit.Check(t, err)
			var r recording
			testkit.Check(t, json.Unmarshal(data, &r))
			if len(r.Signatures) != 2 {
				t.Fatalf("%d signatures, want one in each format", len(r.Signatures))
			}
			for _, a := range r.Signatures {
				img, err := image.New(r.Manifest, r.Config, image.Source{})
				testkit.Check(t, err)
				img.Attach(a)
				if got := signature.Subject(a); got != img.Digest() {
					t.Errorf("the subject is %q", got)
				}
				for other := range keyKinds {
					err := verify(t, filepath.Join("testdata", other+".pub"), img)
					if other == kind {
						testkit.Check(t, err)
					} else {
						testkit.WantError(t, err, "none of its signatures was made with that key")
					}
				}
			}
		})
	}
}
