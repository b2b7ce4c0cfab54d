package transfer

import (
	"cmp"
	"context"
	"encoding/json"
	"slices"

	"github.com/opencontainers/go-digest"
	"github.com/opencontainers/image-spec/specs-go"
	v1 "github.com/opencontainers/image-spec/specs-go/v1"

	"github.com/sheaf/sheaf/internal/delta"
	"github.com/sheaf/sheaf/internal/image"
	"github.com/sheaf/sheaf/internal/image/registry"
	"github.com/sheaf/sheaf/internal/progress"
)

// A chain record is a referrer of an image whose layers are the manifests and
// blobs of the deltas behind that image. Harbor deletes an image's referrers with
// it, so without the record a retention rule would cut the chain of every device
// that is further behind. docs/formats/referrers.md has the format.
const (
	chainType = "application/vnd.sheaf.chain.v1"
	// annotationChainTarget marks a layer as a delta's manifest, and names its target.
	annotationChainTarget = "io.sheaf.chain.target"
	// maxChainLayers keeps the record within what registries take.
	maxChainLayers = 1000
)

func chainRecords(ctx context.Context, source catalog, head digest.Digest) ([]registry.Referrer, error) {
	found, err := source.AttachedAnywhere(ctx, head, func(d v1.Descriptor) bool { return cmp.Or(d.ArtifactType, chainType) == chainType })
	return slices.DeleteFunc(found, func(r registry.Referrer) bool { return r.Parsed.ArtifactType != chainType }), err
}

// recordedDeltas reads, from head's chain records, the deltas that lead to version.
func recordedDeltas(ctx context.Context, source catalog, head, version digest.Digest) (found []*delta.Manifest, _ error) {
	records, err := chainRecords(ctx, source, head)
	if err != nil {
		return nil, err
	}
	var layers []v1.Descriptor
	for _, record := range records {
		layers = append(layers, record.Parsed.Layers...)
	}
	layers = distinct(slices.DeleteFunc(layers, func(l v1.Descriptor) bool { return l.Annotations[annotationChainTarget] != version.String() }))
	for _, layer := range layers[:min(len(layers), maxVersions)] {
		raw, err := image.ReadBlob(ctx, source, layer, image.MaxManifestSize)
		if err != nil {
			return nil, err
		}
		if m, err := delta.ParseManifest(raw); err == nil && m.Target == version {
			found = append(found, m)
		}
	}
	return found, nil
}

// recordChains is recordChain for those who can do without it.
func recordChains(ctx context.Context, repo *registry.Repository, remote *registry.Remote, images []*image.Image) {
	for _, img := range images {
		if err := recordChain(ctx, repo, remote, img); err != nil && ctx.Err() == nil {
			progress.Warnf(ctx, "the record of the deltas behind %s is not up to date, which matters only if the registry deletes them: %v", image.Short(img.Digest()), err)
		}
	}
}

// recordChain brings img's chain record up to date, leaving out the deltas that
// have just been removed. remote must not have looked at img's referrers before they
// last changed.
func recordChain(ctx context.Context, repo *registry.Repository, remote *registry.Remote, img *image.Image, without ...digest.Digest) error {
	// No device takes a chain that costs more than the image.
	steps, err := walkBack(ctx, remote, img.Digest(), img.Size(), len(without) == 0)
	if err != nil {
		return err
	}
	blobs := image.Blobs{}
	record := v1.Manifest{
		Versioned: specs.Versioned{SchemaVersion: 2}, MediaType: v1.MediaTypeImageManifest, ArtifactType: chainType, Subject: &img.Descriptor,
		// Some registries list a referrer by the type of its config.
		Config: blobs.Add(chainType, v1.DescriptorEmptyJSON.Data),
	}
	slices.SortFunc(steps, func(a, b step) int {
		return cmp.Or(cmp.Compare(a.cost, b.cost), cmp.Compare(a.Descriptor.Digest, b.Descriptor.Digest))
	})
	for _, s := range steps {
		if s.hops == 1 || slices.Contains(without, s.Descriptor.Digest) || len(record.Layers)+len(s.Blobs()) >= maxChainLayers {
			continue
		}
		if whole, err := hasBlobs(ctx, repo, s.Blobs()); err != nil {
			return err
		} else if !whole {
			progress.Warnf(ctx, "the registry has lost a part of delta %s, which leads to %s; publish it again", image.Short(s.Descriptor.Digest), image.Short(s.Target))
			continue
		}
		manifest := blobs.Add(opaqueType, s.Raw)
		manifest.Annotations = map[string]string{annotationChainTarget: s.Target.String()}
		record.Layers = append(record.Layers, manifest)
		for _, blob := range s.Blobs() {
			record.Layers = append(record.Layers, v1.Descriptor{MediaType: opaqueType, Digest: blob.Digest, Size: blob.Size})
		}
		record.Layers = distinct(record.Layers)
	}
	return replaceRecord(ctx, repo, remote, record, blobs)
}

const opaqueType = "application/octet-stream"

// replaceRecord attaches a record, unless it is empty, and detaches the earlier ones.
func replaceRecord(ctx context.Context, repo *registry.Repository, remote *registry.Remote, record v1.Manifest, blobs image.Blobs) error {
	earlier, err := chainRecords(ctx, remote, record.Subject.Digest)
	if err != nil {
		return err
	}
	raw, err := json.Marshal(record)
	if err != nil {
		return err
	}
	m := registry.NewManifest(record.MediaType, raw)
	if len(record.Layers) > 0 {
		own := slices.DeleteFunc(append(record.Layers, record.Config), func(d v1.Descriptor) bool { return blobs[d.Digest] == nil })
		if _, err := attachArtifact(ctx, repo, m, blobs, own); err != nil {
			return err
		}
	}
	for _, other := range earlier {
		if other.Digest != m.Digest {
			if err := repo.Detach(ctx, record.Subject.Digest, other.Digest); err != nil {
				return err
			}
		}
	}
	return nil
}

// hasBlobs reports whether repo holds every one of blobs.
func hasBlobs(ctx context.Context, repo *registry.Repository, blobs []v1.Descriptor) (bool, error) {
	present, err := findBlobs(ctx, repo, blobs, nil)
	return !slices.ContainsFunc(blobs, func(d v1.Descriptor) bool { return !present[d.Digest] }), err
}
