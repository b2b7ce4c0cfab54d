//go:build !cgo || exclude_graphdriver_btrfs

package podman

import (
	"fmt"
	"os"
	"os/exec"
	"slices"
	"testing"

	"github.com/opencontainers/image-spec/specs-go"
	v1 "github.com/opencontainers/image-spec/specs-go/v1"

	"github.com/sheaf/sheaf/internal/image"
	"github.com/sheaf/sheaf/internal/image/signature"
	"github.com/sheaf/sheaf/internal/testkit"
	rt "github.com/sheaf/sheaf/internal/testkit/registrytest"
)

func signatureIn(built testkit.Built) signature.Signature {
	layer := built.Manifest.Layers[0]
	return signature.Signature{MediaType: layer.MediaType, Payload: built.Blobs[layer.Digest], Annotations: layer.Annotations}
}

func wantSignatures(t *testing.T, loc Location, name string, want ...signature.Signature) []image.Artifact {
	t.Helper()
	img, err := OpenImage(t.Context(), loc, name)
	testkit.Check(t, err)
	defer img.Close()
	attachments, err := img.Attachments(t.Context())
	testkit.Check(t, err)
	got, err := signature.Read(attachments...)
	if err != nil || len(got) != len(want) || slices.ContainsFunc(want, func(s signature.Signature) bool { return !slices.ContainsFunc(got, s.Equal) }) {
		t.Errorf("got %d signatures, want %d others or as many: %v", len(got), len(want), err)
	}
	return attachments
}

func TestSignaturesPassBetweenSheafAndSkopeoThroughPodmansStorage(t *testing.T) {
	testkit.NeedRoot(t)
	testkit.Need(t, "skopeo", "gpg")
	machine, dir := rt.Isolate(t), testkit.LoopFS(t, "ext4", 64<<20).Dir
	storage := func(name string) Location {
		return Location{Driver: overlayDriver, Root: dir + name, RunRoot: dir + name + "-run", Options: []string{"overlay.skip_mount_home=true"}}
	}
	ours, theirs := storage("/ours"), storage("/theirs")
	const name = "r.test/os:v1"
	spec := testkit.Image{Layers: [][]byte{motd("signed")}, Compress: slices.Clone[[]byte], LayerType: v1.MediaTypeImageLayer}
	img, key, gpg := inMemory(t, spec), rt.NewSigner(t), rt.NewGPG(t, 0)
	raw := testkit.JSON(v1.Index{Versioned: specs.Versioned{SchemaVersion: 2}, MediaType: v1.MediaTypeImageIndex, Manifests: []v1.Descriptor{img.Descriptor}})
	index := image.Artifact{Descriptor: image.Describe(v1.MediaTypeImageIndex, raw), Raw: raw}
	openPGP := signature.Signature{MediaType: signature.OpenPGPType, Payload: gpg.Sign(img.Digest(), name)}
	simple, bundle := signatureIn(key.Simple(img.Digest(), name)), signatureIn(key.Bundle(img.Descriptor))
	ofIndex := signatureIn(key.Simple(index.Descriptor.Digest, name))
	put := func(signatures ...signature.Signature) {
		img := inMemory(t, spec)
		defer img.Close()
		img.Attach(append(signature.Pack(img.Descriptor, signatures), index)...)
		testkit.Check(t, Import(t.Context(), ours, img, []string{name}, image.Scratch{}))
	}
	policy := machine.Write(t, rt.Policy, fmt.Sprintf(`{"default":[{"type":"signedBy","keyType":"GPGKeys","keyPath":%q}]}`, gpg.PublicKey))
	verifyAndCopy := func() {
		cmd := exec.CommandContext(t.Context(), "skopeo", "--policy", policy, "copy", "containers-storage:"+ours.String()+name, "containers-storage:"+theirs.String()+name)
		// As another user than root, skopeo keeps its cache below XDG_DATA_HOME.
		cmd.Env = append(os.Environ(), "XDG_DATA_HOME="+dir, "XDG_RUNTIME_DIR="+dir, "_CONTAINERS_ROOTLESS_UID=1")
		if out, err := cmd.CombinedOutput(); err != nil {
			t.Fatalf("skopeo: %v\n%s", err, out)
		}
	}

	put(openPGP, simple, bundle)
	put(ofIndex)
	if attachments := wantSignatures(t, ours, name, openPGP, simple, bundle, ofIndex); !slices.ContainsFunc(attachments, func(a image.Artifact) bool { return a.Is(index.Descriptor) }) {
		t.Error("the signed index is gone")
	}
	verifyAndCopy()
	wantSignatures(t, theirs, name, openPGP)

	machine.Write(t, rt.RegistriesD+"/a.yaml", "docker:\n  r.test:\n    use-sigstore-attachments: true\n")
	put()
	verifyAndCopy()
	wantSignatures(t, theirs, name, openPGP, simple)
}
