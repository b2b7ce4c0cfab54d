package registry_test

import (
	"bytes"
	"fmt"
	"net/http"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	v1 "github.com/opencontainers/image-spec/specs-go/v1"

	"github.com/sheaf/sheaf/internal/image"
	"github.com/sheaf/sheaf/internal/image/registry"
	"github.com/sheaf/sheaf/internal/image/signature"
	"github.com/sheaf/sheaf/internal/testkit"
	rt "github.com/sheaf/sheaf/internal/testkit/registrytest"
)

var signedImage = testkit.Image{}.Build()

func plainClient(t *testing.T) *registry.Client {
	client := registry.NewClient(registry.Options{TLSVerify: new(false), Backoff: 1})
	t.Cleanup(func() { _ = client.Close() })
	return client
}

func openRemote(t *testing.T, name string) *registry.Remote {
	t.Helper()
	remote, err := plainClient(t).Open(t.Context(), name)
	testkit.Check(t, err)
	return remote
}

// wantPayloads fetches the signatures of name, which must include these.
func wantPayloads(t *testing.T, name string, payloads ...[]byte) ([]image.Artifact, error) {
	t.Helper()
	artifacts, failure := openRemote(t, name).SignaturesOf(t.Context(), signedImage.Descriptor.Digest)
	found, err := signature.Read(artifacts...)
	testkit.Check(t, err)
	for i, payload := range payloads {
		if !slices.ContainsFunc(found, func(s signature.Signature) bool { return bytes.Equal(s.Payload, payload) }) {
			t.Fatalf("signature %d is not among the %d that were found (%v)", i, len(found), failure)
		}
	}
	return artifacts, failure
}

func payloadOf(signed testkit.Built) []byte { return signed.Blobs[signed.Manifest.Layers[0].Digest] }

func TestAFloodOfSignaturesNeitherCostsMuchNorHidesARealOne(t *testing.T) {
	rt.Isolate(t)
	key, own := rt.NewSigner(t), signedImage.Descriptor
	for _, flood := range []struct{ count, size, most int }{{4, 2 << 20, 20 << 10}, {12, 700 << 10, 4<<20 + 20<<10}} {
		s := rt.Serve(t, rt.InMemory())
		name := s.PutImage(t, "os", "v1", signedImage)
		simple, bundle := key.Simple(own.Digest, name), key.Bundle(own)
		var tagged []testkit.Built
		for i := range flood.count {
			junk := testkit.Noise(uint64(i), flood.size)
			if i%2 == 0 {
				tagged = append(tagged, key.Payload(junk))
				continue
			}
			a := signature.Pack(own, []signature.Signature{{MediaType: bundle.Manifest.ArtifactType, Payload: junk}})[0]
			a.Blobs[a.Descriptor.Digest] = a.Raw
			s.Put(t, "os", "", a.Descriptor, testkit.Blobs(a.Blobs))
		}
		s.PutImage(t, "os", "", bundle)
		s.PutImage(t, "os", rt.SignatureTag(own.Digest), rt.Together(append(tagged, simple)...))
		_, err := wantPayloads(t, name, payloadOf(simple), payloadOf(bundle))
		testkit.Check(t, err)
		if s.Sent() > int64(flood.most) {
			t.Errorf("%d of %d bytes: fetched %d bytes", flood.count, flood.size, s.Sent())
		}
	}
}

func TestAListOfReferrersThatLiesAboutTheirSizes(t *testing.T) {
	rt.Isolate(t)
	s, own := rt.Serve(t, rt.InMemory()), signedImage.Descriptor
	name, bundle := s.PutImage(t, "os", "v1", signedImage), rt.NewSigner(t).Bundle(own)
	list := v1.Index{Versioned: bundle.Manifest.Versioned, MediaType: v1.MediaTypeImageIndex}
	for i := range 24 {
		padded := append(bytes.Repeat([]byte(" "), 1<<20+i), bundle.Blobs[bundle.Descriptor.Digest]...)
		entry := bundle.Blobs.Add(v1.MediaTypeImageManifest, padded)
		s.Put(t, "os", "", entry, bundle.Blobs)
		entry.Size, entry.ArtifactType = 700, bundle.Manifest.ArtifactType
		list.Manifests = append(list.Manifests, entry)
	}
	s.Inject(rt.Fault(func(w http.ResponseWriter, _ *http.Request, _ http.Handler) {
		w.Header().Set("Content-Type", v1.MediaTypeImageIndex)
		_, _ = w.Write(testkit.JSON(list))
	}).On("/referrers/"))
	_, err := wantPayloads(t, name)
	if err != nil || s.Sent() < 1<<20 || s.Sent() > 14<<20 {
		t.Errorf("fetched %d bytes, %v", s.Sent(), err)
	}
}

func TestAMissingPayloadDoesNotHideThoseBesideIt(t *testing.T) {
	rt.Isolate(t)
	s, key, own := rt.Serve(t, rt.InMemory()), rt.NewSigner(t), signedImage.Descriptor.Digest
	name := s.PutImage(t, "os", "v1", signedImage)
	lost, kept := key.Simple(own, "lost"), key.Simple(own, name)
	s.PutImage(t, "os", rt.SignatureTag(own), rt.Together(lost, kept))
	s.Inject(rt.Answer(http.StatusNotFound).On(lost.Manifest.Layers[0].Digest.String()))
	_, err := wantPayloads(t, name, payloadOf(kept))
	testkit.WantError(t, err, "missing")
}

func TestLookasides(t *testing.T) {
	machine, dir, own := rt.Isolate(t), t.TempDir(), signedImage.Descriptor.Digest
	s, web := rt.Serve(t, rt.InMemory()), rt.Serve(t, http.FileServer(http.Dir(dir)))
	name, key := s.PutImage(t, "fleet/os", "v1", signedImage), rt.NewGPG(t, 0)
	first, third := key.Sign(own, name), key.SignV3(own, name)
	rt.WriteLookaside(t, dir, "fleet/os", own, first, []byte("<html>"), third)
	address := strings.Replace(web.HTTP.URL, "://", "://user:secret@", 1)
	for _, config := range []string{
		"default-docker:\n  lookaside: " + address + "/\n",
		fmt.Sprintf("default-docker:\n  lookaside: file:///nowhere\ndocker:\n  %s/fleet:\n    sigstore: file://%s\n  %s:\n    use-sigstore-attachments: true\n", s.Host, dir, name),
	} {
		machine.Write(t, rt.RegistriesD+"/a.yaml", config)
		web.Inject(rt.Answer(http.StatusBadGateway).Times(1), rt.Drop(10).Times(1))
		_, err := wantPayloads(t, name, first, third)
		testkit.WantError(t, err, "signature-2", "not a signature")
		if strings.Contains(err.Error(), "secret") {
			t.Errorf("the password is shown: %v", err)
		}
	}

	machine.Write(t, rt.RegistriesD+"/a.yaml", "default-docker:\n  lookaside: "+address)
	web.Inject(func(w http.ResponseWriter, _ *http.Request, _ http.Handler) { _, _ = w.Write(first) })
	_, err := wantPayloads(t, name, first)
	testkit.WantError(t, err, "may hold 128")

	for config, want := range map[string]string{
		"default-docker: {}":    "in both",
		"docker:\n  - r.test\n": "b.yaml: line 2: unexpected value",
		"docker:\n\tr.test:\n":  "b.yaml: yaml: line 2",
		"docker:\n  " + name + ":\n    lookaside: /var/signatures": "must start with",
	} {
		machine.Write(t, rt.RegistriesD+"/b.yaml", config)
		_, err := wantPayloads(t, name)
		testkit.WantError(t, err, want)
	}
}

func TestOpenPGPSignaturesGoWherePodmanLooks(t *testing.T) {
	machine, staging, own := rt.Isolate(t), t.TempDir(), signedImage.Descriptor
	key := rt.NewGPG(t, 0)
	ours, theirs := key.SignV3(own.Digest, "r.test/os:v1"), key.Sign(own.Digest, "r.test/os:v2")
	artifacts := signature.Pack(own, []signature.Signature{{MediaType: signature.OpenPGPType, Payload: ours}})
	pushTwice := func(s *rt.Server) string {
		name := s.PutImage(t, "os", "v1", signedImage)
		for range 2 {
			dest, _, err := plainClient(t).Destination(name)
			testkit.Check(t, err)
			_, err = dest.Manifest(t.Context(), "v1")
			testkit.Check(t, err)
			testkit.Check(t, dest.PutSignaturesOf(t.Context(), own, artifacts))
		}
		return name
	}

	extended := rt.Serve(t, rt.WithExtension(rt.InMemory()))
	extended.PutInExtension(t, "os", own.Digest, theirs)
	_, err := wantPayloads(t, pushTwice(extended), ours, theirs)
	testkit.Check(t, err)
	if puts := extended.Requests("PUT"); len(puts) != 1 || !strings.Contains(puts[0], "/extensions/") {
		t.Errorf("sent %q", puts)
	}

	ordinary := rt.Serve(t, rt.InMemory())
	machine.Write(t, rt.RegistriesD+"/a.yaml", "default-docker:\n  lookaside-staging: file://"+staging)
	rt.WriteLookaside(t, staging, "os", own.Digest, theirs)
	name := pushTwice(ordinary)
	files, _ := filepath.Glob(staging + "/os@*/*")
	if added, _ := os.ReadFile(files[len(files)-1]); len(files) != 2 || !bytes.Equal(added, ours) {
		t.Errorf("the lookaside has %q", files)
	}
	// Nobody has published the staging directory, and sheaf finds it all the same.
	found, err := wantPayloads(t, name, ours)
	testkit.Check(t, err)
	if len(found) != 1 || found[0].Descriptor.Digest != artifacts[0].Descriptor.Digest {
		t.Errorf("%d artifacts came back", len(found))
	}
	signatures, err := signature.Read(found...)
	list := registry.ExtensionList(own.Digest, signatures)
	if err != nil || !bytes.Contains(list, testkit.JSON(ours)) || !bytes.Contains(list, []byte(`"schemaVersion":2`)) {
		t.Errorf("the extension API would list %s, %v", list, err)
	}
}
