package transfer

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/opencontainers/go-digest"

	"github.com/sheaf/sheaf/internal/delta"
	"github.com/sheaf/sheaf/internal/image"
	"github.com/sheaf/sheaf/internal/image/registry"
	"github.com/sheaf/sheaf/internal/progress"
	"github.com/sheaf/sheaf/internal/store"
)

// PublishOptions say which deltas to publish.
type PublishOptions struct {
	// From are the references of the old images, which Open opens.
	From []image.Ref
	Open func(ctx context.Context, ref image.Ref, platform image.Platform) (*image.Image, error)
	// Held, if not nil, spares downloading the layers that it has.
	Held *store.Store
	// Formats are names of delta formats.
	Formats []string
	// Platform picks one image of an index. If zero, each one gets deltas.
	Platform image.Platform
	Dense    delta.DenseOptions
	Scratch  image.Scratch
}

// Published describes one delta that is attached to an image.
type Published struct {
	From     string        `json:"from"`
	Platform string        `json:"platform"`
	Format   string        `json:"format"`
	Digest   digest.Digest `json:"digest"`
	Source   digest.Digest `json:"source"`
	Target   digest.Digest `json:"target"`
	Size     int64         `json:"size"`
	// LayerBytes is what a pull of the changed layers would move instead.
	LayerBytes int64 `json:"layer_bytes"`
	// Existed says that the registry had such a delta, so none was made.
	Existed  bool  `json:"existed"`
	Uploaded int64 `json:"uploaded_bytes"`
}

// Publish makes the deltas to the image that ref names in a registry, and
// attaches them to it there. It can be run again at no cost.
func Publish(ctx context.Context, client *registry.Client, ref string, opts PublishOptions) ([]Published, error) {
	repo, name, err := client.Destination(ref)
	if err != nil {
		return nil, err
	}
	remote, err := repo.Open(ctx, name)
	if err != nil {
		return nil, err
	}
	p := publisher{opts, repo, remote, map[[2]digest.Digest]bool{}}
	platforms, results := p.platforms(), []Published{}
	for _, from := range opts.From {
		matched := false
		for _, platform := range platforms {
			published, err := p.pair(ctx, from, platform)
			results = append(results, published...)
			if errors.Is(err, image.ErrNoPlatform) && len(platforms) > 1 {
				progress.Warnf(ctx, "no delta for %s: %s has no such image", platform, from)
			} else if matched = true; err != nil {
				return results, err
			}
		}
		if !matched {
			return results, fmt.Errorf("%s has none of its platforms", from)
		}
	}
	return results, nil
}

type publisher struct {
	PublishOptions
	repo   *registry.Repository
	remote *registry.Remote
	// done holds the pairs of image IDs seen. Two tags may name one old image.
	done map[[2]digest.Digest]bool
}

func (p publisher) platforms() []image.Platform {
	var platforms []image.Platform
	if index, err := image.ParseIndex(p.remote.Root.Raw); err == nil && p.Platform == (image.Platform{}) {
		for _, entry := range index.Manifests {
			if entry.Platform != nil && entry.Platform.OS != "unknown" && !slices.Contains(platforms, image.PlatformOf(*entry.Platform)) {
				platforms = append(platforms, image.PlatformOf(*entry.Platform))
			}
		}
	}
	if len(platforms) == 0 {
		return []image.Platform{p.Platform}
	}
	return platforms
}

// pair publishes the deltas from one old image, in each format.
func (p publisher) pair(ctx context.Context, from image.Ref, platform image.Platform) ([]Published, error) {
	target, err := p.remote.Image(ctx, platform, nil)
	if err != nil {
		return nil, err
	}
	defer target.Close()
	if p.Held != nil {
		target.Source.Tar = p.Held.Tar
	}
	platform = image.PlatformOf(target.Config.Platform)
	old, err := p.Open(ctx, from, platform)
	if err != nil {
		return nil, err
	}
	defer old.Close()
	if old.Source.Tar == nil && p.Held != nil {
		old.Source.Tar = p.Held.Tar
	}
	if old.ID() == target.ID() {
		progress.Infof(ctx, "no delta from %s: it is the same image", from)
		return nil, nil
	}
	ids := [2]digest.Digest{old.ID(), target.ID()}
	if p.done[ids] {
		progress.Infof(ctx, "no further delta from %s: an earlier name is the same image", from)
		return nil, nil
	}
	p.done[ids] = true
	changed := slices.DeleteFunc(target.DistinctLayers(), func(l image.Layer) bool { return slices.Contains(old.Config.RootFS.DiffIDs, l.DiffID) })
	var results []Published
	for _, format := range p.Formats {
		result := Published{
			From: from.String(), Platform: platform.String(), Format: format,
			Source: old.Digest(), Target: target.Digest(), LayerBytes: image.TotalSize(changed),
		}
		if err := p.publish(ctx, old, target, &result); err != nil {
			return results, fmt.Errorf("%s delta from %s: %w", format, from, err)
		}
		results = append(results, result)
	}
	return results, nil
}

func (p publisher) publish(ctx context.Context, old, target *image.Image, result *Published) error {
	opts := delta.CreateOptions{Format: result.Format, Dense: p.Dense, Scratch: p.Scratch}
	m, err := p.existing(ctx, old, target, opts)
	if err != nil {
		return err
	}
	if result.Existed = m != nil; !result.Existed {
		d, err := delta.Create(ctx, old, target, opts)
		if err != nil {
			return err
		}
		defer d.Close()
		if result.Uploaded, err = attachDelta(ctx, p.repo, d); err != nil {
			return err
		}
		m = d.Manifest
	}
	result.Digest, result.Size = m.Descriptor.Digest, m.Size()
	return nil
}

// existing finds an attached delta that was made with opts, and whose blobs are all there.
func (p publisher) existing(ctx context.Context, old, target *image.Image, opts delta.CreateOptions) (*delta.Manifest, error) {
	attached, err := attachedDeltas(ctx, p.remote, target.Digest())
	if err != nil {
		return nil, err
	}
	for _, m := range attached {
		if m.SourceID != old.ID() || !m.MadeWith(opts) {
			continue
		}
		present, err := findBlobs(ctx, p.repo, m.Blobs(), nil)
		if err != nil {
			return nil, err
		}
		whole := true
		for _, has := range present {
			whole = whole && has
		}
		if whole {
			return m, nil
		}
	}
	return nil, nil
}
