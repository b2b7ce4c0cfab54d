package transfer

import (
	"context"
	"fmt"
	"slices"

	"github.com/opencontainers/go-digest"

	"github.com/sheaf/sheaf/internal/image"
	"github.com/sheaf/sheaf/internal/image/registry"
	"github.com/sheaf/sheaf/internal/progress"
)

// A Version is an image at one end of a delta.
type Version struct {
	Digest digest.Digest `json:"digest"`
	// Tags are those that lead to it now.
	Tags []string `json:"tags"`
}

// A ListedDelta is a delta that leads to an image, directly or in a chain.
type ListedDelta struct {
	Platform string        `json:"platform"`
	Digest   digest.Digest `json:"digest"`
	Format   string        `json:"format"`
	Size     int64         `json:"size"`
	From     Version       `json:"from"`
	To       Version       `json:"to"`
	// Hops and ChainSize count the deltas and their bytes from From to the image,
	// by this delta and then the cheapest way on.
	Hops      int   `json:"hops"`
	ChainSize int64 `json:"chain_bytes"`
}

func (s step) listed(img *image.Image) ListedDelta {
	return ListedDelta{
		Platform: image.PlatformOf(img.Config.Platform).String(), Digest: s.Descriptor.Digest, Format: s.Format.Name, Size: s.Size(),
		From: Version{s.Source, []string{}}, To: Version{s.Target, []string{}}, Hops: s.hops, ChainSize: s.cost,
	}
}

// ListDeltas lists what a pull of the image that remote names could use, for one
// platform or, if that is zero, for all.
func ListDeltas(ctx context.Context, remote *registry.Remote, platform image.Platform) ([]ListedDelta, error) {
	images, err := imagesOf(ctx, remote, platform)
	if err != nil {
		return nil, err
	}
	list := []ListedDelta{}
	for _, img := range images {
		steps, err := lineage(ctx, remote, img.Digest())
		if err != nil {
			return nil, err
		}
		for _, s := range steps {
			list = append(list, s.listed(img))
		}
	}
	nameVersions(ctx, remote, list)
	return list, nil
}

// nameVersions fills in the tags. A list is of use without them.
func nameVersions(ctx context.Context, remote *registry.Remote, list []ListedDelta) {
	if len(list) == 0 {
		return
	}
	tags, err := remote.TagsByImage(ctx, maxTagsRead)
	if err != nil {
		progress.Warnf(ctx, "look up the tags: %v", err)
	}
	for i := range list {
		for _, version := range []*Version{&list[i].From, &list[i].To} {
			version.Tags = append(version.Tags, tags[version.Digest]...)
		}
	}
}

// A Removal chooses among the deltas that ListDeltas gives.
type Removal struct {
	// Digests are those of any of the deltas, or their first digits.
	Digests []string
	// From, Format and All choose among the deltas that lead directly to the image.
	// From are old images, which Open opens.
	From   []image.Ref
	Open   func(ctx context.Context, ref image.Ref, platform image.Platform) (Old, error)
	Format string
	All    bool
	// Platform, if not zero, leaves the other images of an index alone.
	Platform image.Platform
	DryRun   bool
}

// RemoveDeltas takes deltas out of the registry of the image that ref names. It
// removes none unless each of the choices matches one.
func RemoveDeltas(ctx context.Context, client *registry.Client, ref string, which Removal) ([]ListedDelta, error) {
	repo, remote, err := openForWriting(ctx, client, ref)
	if err != nil {
		return nil, err
	}
	images, err := imagesOf(ctx, remote, which.Platform)
	if err != nil {
		return nil, err
	}
	chosen, err := which.choose(ctx, remote, images)
	if err != nil {
		return nil, err
	}
	if nameVersions(ctx, remote, chosen); which.DryRun {
		return chosen, nil
	}
	var removed []digest.Digest
	for _, d := range chosen {
		if err := repo.Detach(ctx, d.To.Digest, d.Digest); err != nil {
			return nil, fmt.Errorf("delta %s: %w", image.Short(d.Digest), err)
		}
		removed = append(removed, d.Digest)
	}
	if remote, err = repo.Open(ctx, remote.Name); err != nil {
		return nil, err
	}
	for _, img := range images {
		if !slices.ContainsFunc(chosen, func(d ListedDelta) bool { return d.Platform == image.PlatformOf(img.Config.Platform).String() }) {
			continue
		}
		if err := recordChain(ctx, repo, remote, img, removed...); err != nil {
			return nil, fmt.Errorf("update the record of the chain: %w", err)
		}
	}
	return chosen, nil
}
