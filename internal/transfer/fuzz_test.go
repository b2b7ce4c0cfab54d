package transfer

import (
	"bytes"
	"maps"
	"os"
	"testing"

	v1 "github.com/opencontainers/image-spec/specs-go/v1"

	"github.com/sheaf/sheaf/internal/image"
	"github.com/sheaf/sheaf/internal/testkit"
)

// FuzzWhole reads a layout that lists an image and two documents, which may
// refer to the image, and the second to the first as @FIRST@.
func FuzzWhole(f *testing.F) {
	built := testkit.Image{Layers: [][]byte{testkit.Tar(testkit.File("a", "b"))}}.Build()
	index := testkit.JSON(v1.Index{Versioned: built.Manifest.Versioned, MediaType: v1.MediaTypeImageIndex, Manifests: []v1.Descriptor{built.Descriptor}})
	referrer := built.Manifest
	referrer.ArtifactType, referrer.Subject = "application/example", &built.Descriptor
	f.Add(index, testkit.JSON(referrer), true)
	f.Add(testkit.JSON(referrer), []byte(`{"schemaVersion":2,"subject":@FIRST@}`), false)
	path := f.TempDir() + "/whole.tar"
	f.Fuzz(func(t *testing.T, first, second []byte, isIndex bool) {
		blobs, kind := testkit.Blobs{}, v1.MediaTypeImageManifest
		if isIndex {
			kind = v1.MediaTypeImageIndex
		}
		maps.Copy(blobs, built.Blobs)
		one := blobs.Add(kind, first)
		two := blobs.Add(v1.MediaTypeImageManifest, bytes.ReplaceAll(second, []byte("@FIRST@"), testkit.JSON(one)))
		listed := []v1.Descriptor{one, two}
		if !isIndex {
			listed = append(listed, built.Descriptor)
		}
		testkit.Check(t, os.WriteFile(path, testkit.Tar(testkit.LayoutEntries(blobs, listed...)...), 0o600))
		w, err := OpenWhole(t.Context(), image.ParseRef(path), image.Platform{}, image.Scratch{})
		if err != nil {
			return
		}
		defer w.Close()
		if len(w.Images) == 0 || blobs[w.Root.Digest] == nil {
			t.Fatalf("it has %d images, and the root %s", len(w.Images), w.Root.Digest)
		}
	})
}
