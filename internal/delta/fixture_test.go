package delta

import (
	"bytes"
	"context"
	"encoding/json"
	"io"
	"maps"
	"slices"
	"testing"

	v1 "github.com/opencontainers/image-spec/specs-go/v1"

	"github.com/sheaf/sheaf/internal/image"
	"github.com/sheaf/sheaf/internal/testkit"
)

func loadImage(t testkit.Fataler, spec testkit.Image) *image.Image {
	t.Helper()
	built := spec.Build()
	img, err := image.Load(context.Background(), image.Blobs(built.Blobs), built.Descriptor)
	testkit.Check(t, err)
	return img
}

func ofLayers(t testkit.Fataler, layers ...[]byte) *image.Image {
	t.Helper()
	return loadImage(t, testkit.Image{Layers: layers})
}

// edited returns data with a few bytes put into its middle.
func edited(data []byte) []byte {
	return slices.Concat(data[:len(data)/2], []byte("a fix"), data[len(data)/2:])
}

var (
	program     = testkit.Noise(1, 100_000)
	sharedLayer = testkit.Tar(testkit.File("usr/lib/libc.so", testkit.Noise(2, 30_000)))
	oldLayer    = testkit.Tar(testkit.File("usr/bin/app", program))
	newLayer    = testkit.Tar(testkit.File("usr/bin/app", edited(program)))
)

// usualPair has one reused layer and one that changes a little.
func usualPair(t *testing.T) (old, target *image.Image) {
	return ofLayers(t, sharedLayer, oldLayer), ofLayers(t, sharedLayer, newLayer)
}

// detach copies a delta's blobs into memory, where a test may change them.
func detach(t testkit.Fataler, d *Delta) *Delta {
	t.Helper()
	blobs := image.Blobs{}
	for _, desc := range d.Blobs() {
		data, err := image.ReadBlob(context.Background(), d.Content, desc, 1<<30)
		testkit.Check(t, err)
		blobs.Add("", data)
	}
	testkit.Check(t, d.Close())
	copied, err := Load(context.Background(), blobs, blobs.Add(v1.MediaTypeImageManifest, d.Raw))
	testkit.Check(t, err)
	return copied
}

func makeDelta(t *testing.T, old, target *image.Image, opts CreateOptions) *Delta {
	t.Helper()
	opts.Scratch.Dir = t.TempDir()
	d, err := Create(t.Context(), old, target, opts)
	testkit.Check(t, err)
	t.Cleanup(func() { testkit.Check(t, old.Close()); testkit.Check(t, target.Close()) })
	return detach(t, d)
}

// tamper loads a copy of a detached delta after a change to it.
func tamper(t *testing.T, d *Delta, change func(m *v1.Manifest, blobs image.Blobs)) (*Delta, error) {
	t.Helper()
	var m v1.Manifest
	testkit.Check(t, json.Unmarshal(d.Raw, &m))
	blobs := maps.Clone(d.Content.(image.Blobs))
	change(&m, blobs)
	return Load(t.Context(), blobs, blobs.Add(v1.MediaTypeImageManifest, testkit.JSON(m)))
}

// replace gives an entry other content, under a digest that matches it.
func replace(entry *v1.Descriptor, blobs image.Blobs, mediaType string, data []byte) {
	annotations := entry.Annotations
	*entry = blobs.Add(mediaType, data)
	entry.Annotations = annotations
}

// rebuild applies a delta and reads every layer and loose blob to its verified end.
func rebuild(d *Delta, base Base, dir string, skip ...image.Layer) ([][]byte, error) {
	ctx := context.Background()
	img, err := d.Apply(ctx, base, image.Scratch{Dir: dir})
	if err != nil {
		return nil, err
	}
	defer img.Close()
	var all [][]byte
	for _, l := range img.Layers {
		if slices.ContainsFunc(skip, func(s image.Layer) bool { return s.DiffID == l.DiffID }) {
			continue
		}
		r, err := img.OpenTar(ctx, l)
		if err != nil {
			return nil, err
		}
		data, err := io.ReadAll(r)
		_ = r.Close()
		if err != nil {
			return nil, err
		}
		all = append(all, data)
	}
	for _, desc := range img.Loose {
		data, err := image.ReadBlob(ctx, img.Source, desc, 1<<30)
		if err != nil {
			return nil, err
		}
		all = append(all, data)
	}
	return all, nil
}

func wantRebuilt(t *testing.T, d *Delta, base Base, want ...[]byte) {
	t.Helper()
	got, err := rebuild(d, base, t.TempDir())
	testkit.Check(t, err)
	if !slices.EqualFunc(got, want, bytes.Equal) {
		t.Fatalf("the %d rebuilt parts differ from the %d wanted", len(got), len(want))
	}
}
