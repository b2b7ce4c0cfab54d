package transfer

import (
	"context"
	"errors"
	"fmt"
	"io"
	"slices"
	"sync"

	"github.com/opencontainers/go-digest"
	v1 "github.com/opencontainers/image-spec/specs-go/v1"
	"go.podman.io/image/v5/docker/reference"

	"github.com/sheaf/sheaf/internal/image"
	"github.com/sheaf/sheaf/internal/image/registry"
)

// Limits on what one copy follows.
const (
	maxParts     = 4096
	maxNestDepth = 8
)

// A Whole is an image or an index with all that hangs on it: signatures, deltas,
// the deltas of the chain behind those, and every other referrer. It holds the
// images' manifests, and reads the rest from the source as it is written, once.
// Close it after use.
type Whole struct {
	// Root is the manifest or index that a tag will point to.
	Root registry.Manifest
	// Name is what the source calls it, if anything.
	Name string
	// Images are those that Root is or lists.
	Images []*image.Image
	// Flattened says that the source is an index, which could not be taken whole.
	Flattened bool

	// parts are Root and the manifests below it, each before any index that lists it.
	parts []part
	// attached are the referrers and the like, each after its subject.
	attached []part
	signed   []signatures

	source catalog
	blobs  image.BlobSource
	// repositories may have the blobs, for a registry to link them from.
	repositories []reference.Named
	scratch      image.Scratch
	closer       io.Closer
	lost         sync.Map // the digests of the blobs that the source turned out to lack
}

// A part is a manifest or an index, and the blobs that it needs.
type part struct {
	registry.Manifest
	blobs []v1.Descriptor
	// An attached part has a subject or a tag, or is listed by one that has.
	subject digest.Digest
	tag     string
	isDelta bool
}

type signatures struct {
	subject   v1.Descriptor
	artifacts []image.Artifact
}

// A catalog is a place that holds images and what hangs on them: a
// *registry.Remote, whose methods say what these do, or a layout.
type catalog interface {
	image.BlobSource
	Manifest(ctx context.Context, d digest.Digest) (registry.Manifest, error)
	HasManifest(ctx context.Context, d digest.Digest) (bool, error)
	SignaturesOf(ctx context.Context, subject digest.Digest) ([]image.Artifact, error)
	AttachedAnywhere(ctx context.Context, subject digest.Digest, want func(v1.Descriptor) bool) ([]registry.Referrer, error)
	Accessories(ctx context.Context, subject digest.Digest) ([]registry.Referrer, map[string]registry.Manifest, error)
}

// Close releases the source.
func (w *Whole) Close() error {
	if w.closer == nil {
		return nil
	}
	return w.closer.Close()
}

// Contents counts what a Whole holds.
type Contents struct {
	Platforms []string `json:"platforms"`
	// Signatures counts artifacts, each of which may hold several.
	Signatures int `json:"signatures"`
	Deltas     int `json:"deltas"`
	// Others counts the remaining referrers, such as SBOMs and layer parses.
	Others int `json:"other_artifacts"`
}

// Contents says, once w has been written, what went.
func (w *Whole) Contents() (c Contents) {
	for _, img := range w.Images {
		if platform := image.PlatformOf(img.Config.Platform).String(); !slices.Contains(c.Platforms, platform) {
			c.Platforms = append(c.Platforms, platform)
		}
	}
	for _, a := range w.allSignatures() {
		if !image.IsIndex(a.Raw) {
			c.Signatures++
		}
	}
	for _, p := range w.attached {
		if p.isDelta {
			c.Deltas++
		} else if p.ArtifactType != chainType {
			c.Others++
		}
	}
	return c
}

// addTree adds m and what it lists to the parts.
func (w *Whole) addTree(ctx context.Context, m registry.Manifest, parents []image.Artifact) error {
	if w.has(m.Digest) {
		return nil
	}
	if len(parents) > maxNestDepth || len(w.parts) > maxParts {
		return fmt.Errorf("its indexes exceed the limit of %d manifests or %d levels", maxParts, maxNestDepth)
	}
	p := part{Manifest: m}
	children, err := w.describe(ctx, &p)
	if err != nil {
		return err
	}
	for _, child := range children {
		if err := w.addTree(ctx, child, append(slices.Clone(parents), image.Artifact{Descriptor: m.Descriptor, Raw: m.Raw})); err != nil {
			return err
		}
	}
	if !image.IsIndex(m.Raw) {
		img, err := image.Load(ctx, image.FirstOf{image.Blobs{m.Digest: m.Raw}, w.blobs}, m.Descriptor)
		// An index may list attestations beside its images.
		if _, other := errors.AsType[*image.NotImageError](err); err != nil && (!other || len(parents) == 0) {
			return err
		}
		if err == nil {
			img.Parents, p.blobs = parents, blobsOf(img)
			w.Images = append(w.Images, img)
		}
	}
	w.parts = append(w.parts, p)
	return nil
}

// errNoChild marks an index that lists a manifest which its source lacks.
var errNoChild = errors.New("the index lists a manifest that is not there")

// describe fills in what p's manifest says, and fetches the manifests that it lists.
func (w *Whole) describe(ctx context.Context, p *part) (children []registry.Manifest, _ error) {
	parsed, err := registry.ParseReferrer(p.Raw)
	if err != nil {
		return nil, err
	}
	if p.ArtifactType = parsed.ArtifactType; !image.IsIndex(p.Raw) {
		p.blobs = append(parsed.Layers, parsed.Config)
		return nil, nil
	}
	index, err := image.ParseIndex(p.Raw)
	for _, entry := range index.Manifests {
		child, err := w.source.Manifest(ctx, entry.Digest)
		if errors.Is(err, image.ErrNoBlob) {
			err = fmt.Errorf("%w: %w", errNoChild, err)
		}
		if err != nil {
			return nil, err
		}
		children = append(children, child)
	}
	return children, err
}

func (w *Whole) has(d digest.Digest) bool {
	is := func(p part) bool { return p.Digest == d }
	return slices.ContainsFunc(w.parts, is) || slices.ContainsFunc(w.attached, is) || slices.ContainsFunc(w.signed, func(s signatures) bool {
		return slices.ContainsFunc(s.artifacts, func(a image.Artifact) bool { return a.Descriptor.Digest == d })
	})
}

func (w *Whole) distinctBlobs() (blobs []v1.Descriptor) {
	for _, p := range slices.Concat(w.parts, w.attached) {
		blobs = append(blobs, p.blobs...)
	}
	return distinct(blobs)
}
