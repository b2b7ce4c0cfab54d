package registrytest

import (
	"bytes"

	v1 "github.com/opencontainers/image-spec/specs-go/v1"
	"go.podman.io/storage/pkg/chunked/compressor"

	"github.com/sheaf/sheaf/internal/testkit"
)

// Chunk compresses a layer as zstd:chunked with podman's own writer, and
// returns the annotations for its descriptor too.
func Chunk(t testkit.Fataler, layer []byte) (blob []byte, annotations map[string]string) {
	t.Helper()
	var out bytes.Buffer
	annotations, level := map[string]string{}, 1
	w, err := compressor.ZstdCompressor(&out, annotations, &level)
	testkit.Check(t, err)
	_, err = w.Write(layer)
	testkit.Check(t, err)
	testkit.Check(t, w.Close())
	return out.Bytes(), annotations
}

// BuildChunked builds an image with zstd:chunked layers.
func BuildChunked(t testkit.Fataler, img testkit.Image) testkit.Built {
	t.Helper()
	var annotations []map[string]string
	img.LayerType = v1.MediaTypeImageLayerZstd
	img.Compress = func(layer []byte) []byte {
		blob, found := Chunk(t, layer)
		annotations = append(annotations, found)
		return blob
	}
	built := img.Build()
	for i := range built.Manifest.Layers {
		built.Manifest.Layers[i].Annotations = annotations[i]
	}
	built.Descriptor = built.Blobs.Add(v1.MediaTypeImageManifest, testkit.JSON(built.Manifest))
	return built
}
