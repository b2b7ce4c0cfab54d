// Package image owns the form that everything takes on its way into and out of
// the store: a verified manifest and config, over a Source of layers. It reads
// and writes OCI layouts and archives, and reads docker archives.
//
// Trust runs manifest → config → diff_ids → bytes. A Source is never trusted;
// the methods of Image check what it gives.
package image

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"

	"github.com/opencontainers/go-digest"
	v1 "github.com/opencontainers/image-spec/specs-go/v1"
)

// Limits, well above real use.
const (
	MaxManifestSize = 4 << 20 // also of an index in a registry or nested in a layout
	MaxConfigSize   = 16 << 20
	MaxLayers       = 4096
)

// Docker's names for what OCI has too.
const (
	MediaTypeDockerManifest = "application/vnd.docker.distribution.manifest.v2+json"
	MediaTypeDockerList     = "application/vnd.docker.distribution.manifest.list.v2+json"
	MediaTypeDockerConfig   = "application/vnd.docker.container.image.v1+json"
	MediaTypeDockerLayer    = "application/vnd.docker.image.rootfs.diff.tar.gzip"
)

// The manifest annotations that name loose blobs.
const (
	AnnotationKernel = "io.shed.kernel.digest"
	AnnotationInitrd = "io.shed.initrd.digest"
	AnnotationEROFS  = "io.shed.rootfs.erofs.digest"
)

// UnknownSize is the Size of a descriptor that states none.
const UnknownSize = -1

// Image is a container image. Its manifest and config have been checked against
// each other, and are kept byte for byte.
type Image struct {
	Descriptor  v1.Descriptor // of the manifest: media type, digest and size only
	RawManifest []byte
	RawConfig   []byte
	Manifest    v1.Manifest
	Config      v1.Image
	Layers      []Layer
	// Loose are the blobs that only annotations name, with UnknownSize.
	Loose []v1.Descriptor

	Source Source
	// Names are what the source calls the image.
	Names []string
	// Origin is a reference from which the image can be fetched again, if any.
	Origin string
	// Transport is the kind of layout or archive that the image was read from, if any.
	Transport Transport
	// Parents are the indexes through which the image was chosen, outermost
	// first. They are not kept unless they are made attachments.
	Parents []Artifact

	attachments attachments
	closers     []io.Closer
}

// Layer is a layer's blob, and the digest of the tar stream in it.
type Layer struct {
	v1.Descriptor
	DiffID digest.Digest
}

// String names the layer in messages.
func (l Layer) String() string { return Short(l.DiffID) }

// Short abbreviates a digest for people.
func Short(d digest.Digest) string {
	_, hex, _ := strings.Cut(string(d), ":")
	return hex[:min(len(hex), 12)]
}

// Load reads and checks the image whose manifest desc describes.
func Load(ctx context.Context, src BlobSource, desc v1.Descriptor) (*Image, error) {
	rawManifest, err := ReadBlob(ctx, src, desc, MaxManifestSize)
	if err != nil {
		return nil, fmt.Errorf("read manifest: %w", err)
	}
	return loadConfig(ctx, src, rawManifest)
}

func loadConfig(ctx context.Context, src BlobSource, rawManifest []byte) (*Image, error) {
	manifest, err := parseImageManifest(rawManifest)
	if err != nil {
		return nil, err
	}
	rawConfig, err := ReadBlob(ctx, src, manifest.Config, MaxConfigSize)
	if err != nil {
		return nil, fmt.Errorf("read config: %w", err)
	}
	return assemble(manifest, rawManifest, rawConfig, Source{BlobSource: src})
}

// New makes an image of a manifest and the config that it must name.
func New(rawManifest, rawConfig []byte, src Source) (*Image, error) {
	manifest, err := parseImageManifest(rawManifest)
	if err != nil {
		return nil, err
	}
	if got := digest.FromBytes(rawConfig); got != manifest.Config.Digest {
		return nil, &MismatchError{What: "config", Want: manifest.Config.Digest, Got: got}
	}
	return assemble(manifest, rawManifest, rawConfig, src)
}

func assemble(manifest v1.Manifest, rawManifest, rawConfig []byte, src Source) (*Image, error) {
	img := &Image{
		Descriptor:  v1.Descriptor{MediaType: manifest.MediaType, Digest: digest.FromBytes(rawManifest), Size: int64(len(rawManifest))},
		RawManifest: rawManifest, RawConfig: rawConfig, Manifest: manifest, Source: src,
	}
	if err := json.Unmarshal(rawConfig, &img.Config); err != nil {
		return nil, fmt.Errorf("parse config: %w", err)
	}
	diffIDs := img.Config.RootFS.DiffIDs
	if len(diffIDs) != len(manifest.Layers) {
		return nil, fmt.Errorf("the manifest has %d layers, but the config has %d diff_ids", len(manifest.Layers), len(diffIDs))
	}
	for i, desc := range manifest.Layers {
		if err := CheckDigest(diffIDs[i]); err != nil {
			return nil, fmt.Errorf("diff_id of layer %d: %w", i+1, err)
		}
		img.Layers = append(img.Layers, Layer{desc, diffIDs[i]})
	}
	for _, key := range []string{AnnotationKernel, AnnotationInitrd, AnnotationEROFS} {
		d := digest.Digest(manifest.Annotations[key])
		if d == "" || slices.ContainsFunc(img.Loose, func(l v1.Descriptor) bool { return l.Digest == d }) {
			continue
		}
		if err := CheckDigest(d); err != nil {
			return nil, fmt.Errorf("annotation %s: %w", key, err)
		}
		img.Loose = append(img.Loose, v1.Descriptor{MediaType: "application/octet-stream", Digest: d, Size: UnknownSize})
	}
	return img, nil
}

// Digest is the manifest's digest.
func (img *Image) Digest() digest.Digest { return img.Descriptor.Digest }

// ID is the config's digest, by which podman knows the image. Recompressing
// the layers does not change it.
func (img *Image) ID() digest.Digest { return img.Manifest.Config.Digest }

// String names the image in messages.
func (img *Image) String() string {
	if len(img.Names) > 0 {
		return img.Names[0]
	}
	return Short(img.Digest())
}

// Size is the sum of the distinct layers' blobs, which a first download moves.
func (img *Image) Size() int64 { return TotalSize(img.DistinctLayers()) }

// TotalSize is the sum of the layers' blobs.
func TotalSize(layers []Layer) (size int64) {
	for _, l := range layers {
		size += l.Size
	}
	return size
}

// DistinctLayers lists each diff_id once, in order of first use.
func (img *Image) DistinctLayers() []Layer {
	return img.distinctBy(func(l Layer) digest.Digest { return l.DiffID })
}

// DistinctBlobs lists the layers once for each blob. One tar stream may have several.
func (img *Image) DistinctBlobs() []Layer {
	return img.distinctBy(func(l Layer) digest.Digest { return l.Digest })
}

func (img *Image) distinctBy(key func(Layer) digest.Digest) []Layer {
	seen := map[digest.Digest]bool{}
	return slices.DeleteFunc(slices.Clone(img.Layers), func(l Layer) bool {
		again := seen[key(l)]
		seen[key(l)] = true
		return again
	})
}

// Borrow returns a copy whose Close frees only what was made through the copy.
func (img *Image) Borrow() *Image {
	borrowed := *img
	borrowed.closers = nil
	return &borrowed
}

// OnClose makes Close close c too.
func (img *Image) OnClose(c io.Closer) { img.closers = append(img.closers, c) }

// Close releases the files and connections behind the image.
func (img *Image) Close() (err error) {
	for _, c := range slices.Backward(img.closers) {
		err = errors.Join(err, c.Close())
	}
	img.closers = nil
	return err
}
