package transfer

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"maps"
	"slices"

	"github.com/opencontainers/go-digest"
	"github.com/opencontainers/image-spec/specs-go"
	v1 "github.com/opencontainers/image-spec/specs-go/v1"

	"github.com/sheaf/sheaf/internal/delta"
	"github.com/sheaf/sheaf/internal/format/layerparse"
	"github.com/sheaf/sheaf/internal/image"
	"github.com/sheaf/sheaf/internal/image/registry"
	"github.com/sheaf/sheaf/internal/progress"
	"github.com/sheaf/sheaf/internal/store"
)

// ParsesType is the artifact type of the referrer that lists an image's parses.
// Its layers are the parses, each annotated with the blob that it restores.
const ParsesType = "application/vnd.sheaf.parses.v1"

// Parses are the parses that a registry has for an image. Nothing vouches for
// one until it has restored its blob.
type Parses struct {
	remote *registry.Remote
	byBlob map[digest.Digest]v1.Descriptor
}

// FindParses reads the lists of parses that are attached to an image.
func FindParses(ctx context.Context, remote *registry.Remote, subject digest.Digest) Parses {
	p := Parses{remote, map[digest.Digest]v1.Descriptor{}}
	referrers, err := remote.AttachedAnywhere(ctx, subject, func(d v1.Descriptor) bool {
		// Some registries list no artifact type.
		vague := d.ArtifactType == "" || d.ArtifactType == v1.MediaTypeEmptyJSON
		return d.ArtifactType == ParsesType || vague && d.Annotations[delta.AnnotationTarget] == ""
	})
	if err != nil && ctx.Err() == nil {
		progress.Warnf(ctx, "look for parses: %v", err)
	}
	for _, r := range referrers {
		for _, desc := range r.Parsed.Layers {
			if r.Parsed.ArtifactType == ParsesType && desc.MediaType == layerparse.MediaType {
				p.byBlob[digest.Digest(desc.Annotations[image.AnnotationParseOf])] = desc
			}
		}
	}
	return p
}

// Cost is what has to be downloaded, beyond its tar stream, to have a layer's blob.
func (p Parses) Cost(l image.Layer) int64 {
	if !l.IsCompressed() {
		return 0
	}
	if parse, ok := p.byBlob[l.Digest]; ok {
		return min(parse.Size, l.Size)
	}
	return l.Size
}

func (p Parses) totalCost(layers []image.Layer) (total int64) {
	for _, l := range layers {
		total += p.Cost(l)
	}
	return total
}

// Cover reports whether a delta can pay for one who needs the layers' blobs.
// Each blob without a parse would have to be downloaded besides.
func (p Parses) Cover(layers []image.Layer) bool {
	return p.totalCost(layers) <= image.TotalSize(layers)/2
}

// Open downloads a layer's parse, or fails with image.ErrNoBlob.
func (p Parses) Open(ctx context.Context, l image.Layer) (io.ReadCloser, error) {
	if p.Cost(l) == l.Size || !l.IsCompressed() {
		return nil, image.NoBlob(l.Digest)
	}
	return image.OpenBlob(ctx, p.remote, p.byBlob[l.Digest])
}

// PublishedParses describes the parses that are attached to one image.
type PublishedParses struct {
	Target digest.Digest `json:"target"`
	// Layers have a parse, and Made of those were parsed in this run.
	Layers   int   `json:"layers"`
	Made     int   `json:"made"`
	Size     int64 `json:"size"`
	Uploaded int64 `json:"uploaded_bytes"`
}

// PublishParses attaches its parses to each image that ref names for a platform or,
// if that is zero, for any. The old images of deltas may have some of them already.
// held, if not nil, spares downloading and parsing the layers that it has.
func PublishParses(ctx context.Context, client *registry.Client, ref string, platform image.Platform, deltas []Published, held *store.Store, scratch image.Scratch) ([]PublishedParses, error) {
	repo, remote, err := openForWriting(ctx, client, ref)
	if err != nil {
		return nil, err
	}
	images, err := imagesOf(ctx, remote, platform)
	if err != nil {
		return nil, err
	}
	sources := map[digest.Digest][]digest.Digest{}
	for _, d := range deltas {
		sources[d.Target] = append(sources[d.Target], d.Source)
	}
	results := []PublishedParses{}
	for _, img := range images {
		target := img.Digest()
		if held != nil {
			img.Source = held.Source()
			img.Source.BlobSource = image.FirstOf{held, remote}
		}
		result, err := publishParses(ctx, repo, remote, img, sources[target], scratch)
		if err := errors.Join(err, img.Close()); err != nil {
			return results, fmt.Errorf("parses of %s: %w", image.Short(target), err)
		}
		results = append(results, result)
	}
	return results, nil
}

// publishParses attaches the parses of img, which lies in remote. It parses no
// layer that has a parse there already, for img or for one of the earlier images.
func publishParses(ctx context.Context, repo *registry.Repository, remote *registry.Remote, img *image.Image, earlier []digest.Digest, scratch image.Scratch) (PublishedParses, error) {
	result := PublishedParses{Target: img.Digest()}
	known := map[digest.Digest]v1.Descriptor{}
	for _, subject := range append(slices.Clone(earlier), img.Digest()) {
		maps.Copy(known, FindParses(ctx, remote, subject).byBlob)
	}
	present, err := findBlobs(ctx, repo, slices.Collect(maps.Values(known)), nil)
	if err != nil {
		return result, err
	}
	layers := img.DistinctBlobs()
	made, err := img.MakeParses(ctx, slices.DeleteFunc(slices.Clone(layers), func(l image.Layer) bool { return present[known[l.Digest].Digest] }), scratch)
	if err != nil {
		return result, err
	}
	small, bodies := image.Blobs{}, image.Bodies{}
	manifest := v1.Manifest{
		Versioned: specs.Versioned{SchemaVersion: 2}, MediaType: v1.MediaTypeImageManifest, ArtifactType: ParsesType,
		Config: small.Add(v1.MediaTypeEmptyJSON, []byte("{}")), Subject: &img.Descriptor,
	}
	fresh := []v1.Descriptor{manifest.Config}
	for _, l := range layers {
		if parse, ok := made[l.Digest]; ok {
			bodies[parse.Digest], fresh = parse.Body, append(fresh, parse.Descriptor)
			manifest.Layers = append(manifest.Layers, parse.Descriptor)
		} else if present[known[l.Digest].Digest] {
			manifest.Layers = append(manifest.Layers, known[l.Digest])
		}
	}
	result.Layers, result.Made, result.Size = len(manifest.Layers), len(made), totalSize(manifest.Layers)
	if result.Layers == 0 {
		return result, nil
	}
	raw, err := json.Marshal(manifest)
	if err != nil {
		return result, err
	}
	result.Uploaded, err = attachArtifact(ctx, repo, registry.NewManifest(manifest.MediaType, raw), image.FirstOf{small, bodies}, fresh)
	return result, err
}
