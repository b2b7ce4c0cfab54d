package testkit

import (
	_ "crypto/sha256" // for go-digest
	"encoding/json"
	"maps"
	"os"
	"path/filepath"
	"runtime"
	"slices"
	"time"

	"github.com/opencontainers/go-digest"
	"github.com/opencontainers/image-spec/specs-go"
	v1 "github.com/opencontainers/image-spec/specs-go/v1"
)

// Image describes an image to be built.
type Image struct {
	Name        string   // in the layout's index; may be empty
	Layers      [][]byte // tar streams
	Config      v1.ImageConfig
	Created     *time.Time
	Arch        string            // this machine's if empty
	Annotations map[string]string // of the manifest
	Loose       [][]byte          // further blobs, for annotations to name
	// Compress makes a layer's blob; Gzip if nil. LayerType is its media type.
	Compress  func([]byte) []byte
	LayerType string
	// LayerAnnotations are those of the first layers, in order.
	LayerAnnotations []map[string]string
}

// Built is an image as blobs.
type Built struct {
	Descriptor v1.Descriptor // of the manifest, with the name as an annotation
	Manifest   v1.Manifest
	DiffIDs    []digest.Digest
	Blobs      Blobs
}

// Blobs is the content of a layout.
type Blobs map[digest.Digest][]byte

// Add stores data and describes it.
func (b Blobs) Add(mediaType string, data []byte) v1.Descriptor {
	d := digest.FromBytes(data)
	b[d] = data
	return v1.Descriptor{MediaType: mediaType, Digest: d, Size: int64(len(data))}
}

// JSON marshals a value that is known to be valid.
func JSON[T any](value T) []byte {
	data, err := json.Marshal(value)
	must(err)
	return data
}

// Build makes the image's blobs.
func (img Image) Build() Built {
	if img.Compress == nil {
		img.Compress = Gzip
	}
	if img.LayerType == "" {
		img.LayerType = v1.MediaTypeImageLayerGzip
	}
	if img.Arch == "" {
		img.Arch = runtime.GOARCH
	}
	b := Built{Blobs: Blobs{}, DiffIDs: []digest.Digest{}}
	b.Manifest = v1.Manifest{
		Versioned: specs.Versioned{SchemaVersion: 2}, MediaType: v1.MediaTypeImageManifest,
		Layers: []v1.Descriptor{}, Annotations: img.Annotations,
	}
	config := v1.Image{Platform: v1.Platform{OS: "linux", Architecture: img.Arch}, Config: img.Config, Created: img.Created}
	for _, layer := range img.Layers {
		b.Manifest.Layers = append(b.Manifest.Layers, b.Blobs.Add(img.LayerType, img.Compress(layer)))
		b.DiffIDs = append(b.DiffIDs, digest.FromBytes(layer))
		config.History = append(config.History, v1.History{CreatedBy: "test"})
	}
	for i, annotations := range img.LayerAnnotations {
		b.Manifest.Layers[i].Annotations = annotations
	}
	for _, blob := range img.Loose {
		b.Blobs.Add("", blob)
	}
	config.RootFS = v1.RootFS{Type: "layers", DiffIDs: b.DiffIDs}
	b.Manifest.Config = b.Blobs.Add(v1.MediaTypeImageConfig, JSON(config))
	b.Descriptor = b.Blobs.Add(v1.MediaTypeImageManifest, JSON(b.Manifest))
	if img.Name != "" {
		b.Descriptor.Annotations = map[string]string{v1.AnnotationRefName: img.Name}
	}
	return b
}

// LayoutEntries returns the files of an OCI layout whose index lists manifests.
func LayoutEntries(blobs Blobs, manifests ...v1.Descriptor) []Entry {
	entries := []Entry{
		File(v1.ImageLayoutFile, `{"imageLayoutVersion":"1.0.0"}`),
		File(v1.ImageIndexFile, JSON(v1.Index{Versioned: specs.Versioned{SchemaVersion: 2}, Manifests: manifests})),
	}
	for _, d := range slices.Sorted(maps.Keys(blobs)) {
		entries = append(entries, File("blobs/sha256/"+d.Encoded(), blobs[d]))
	}
	return entries
}

// WriteArchive writes the image as an OCI archive at path, and returns path.
func (b Built) WriteArchive(t Fataler, path string) string {
	t.Helper()
	Check(t, os.WriteFile(path, Tar(LayoutEntries(b.Blobs, b.Descriptor)...), 0o644))
	return path
}

// WriteLayout writes the image as an OCI layout in dir, and returns dir.
func (b Built) WriteLayout(t Fataler, dir string) string {
	t.Helper()
	Check(t, os.MkdirAll(filepath.Join(dir, "blobs", "sha256"), 0o755))
	for _, e := range LayoutEntries(b.Blobs, b.Descriptor) {
		Check(t, os.WriteFile(filepath.Join(dir, e.Name), e.Body, 0o644))
	}
	return dir
}
