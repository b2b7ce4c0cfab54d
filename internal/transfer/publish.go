package transfer

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/opencontainers/go-digest"
	v1 "github.com/opencontainers/image-spec/specs-go/v1"

	"github.com/sheaf/sheaf/internal/delta"
	"github.com/sheaf/sheaf/internal/image"
	"github.com/sheaf/sheaf/internal/image/registry"
	"github.com/sheaf/sheaf/internal/progress"
	"github.com/sheaf/sheaf/internal/store"
)

// An Old is an image to make a delta from.
type Old struct {
	*image.Image
	// Name is what the user called it, or its tag.
	Name string
	// Place is where it was found: "store", "registry", "file" and so on.
	Place string
}

// PublishOptions say which deltas to publish.
type PublishOptions struct {
	// From are the references of old images, which Open opens.
	From []image.Ref
	Open func(ctx context.Context, ref image.Ref, platform image.Platform) (Old, error)
	// Previous is how many of the repository's earlier releases to take as well.
	Previous int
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
	From string `json:"from"`
	// FoundIn is the Place of the old image.
	FoundIn  string        `json:"found_in"`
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

// Publish makes the deltas to the image that ref names in a registry, attaches
// them to it there, and makes sure that a pull will find them. It can be run
// again at no cost.
func Publish(ctx context.Context, client *registry.Client, ref string, opts PublishOptions) ([]Published, error) {
	repo, remote, err := openForWriting(ctx, client, ref)
	if err != nil {
		return nil, err
	}
	targets, err := imagesOf(ctx, remote, opts.Platform)
	if err != nil {
		return nil, err
	}
	p := &publisher{PublishOptions: opts, repo: repo, remote: remote, done: map[[2]digest.Digest]bool{}, results: []Published{}}
	for _, target := range targets {
		defer target.Close()
		if p.Held != nil {
			target.Source.Tar = p.Held.Tar
		}
	}
	for _, from := range opts.From {
		if err := p.fromNamed(ctx, from, targets); err != nil {
			return p.results, err
		}
	}
	if err := p.fromPrevious(ctx, targets); err != nil {
		return p.results, err
	}
	return p.results, p.finish(ctx, client, targets)
}

// openForWriting finds an image in its own registry, and in no mirror.
func openForWriting(ctx context.Context, client *registry.Client, ref string) (*registry.Repository, *registry.Remote, error) {
	repo, name, err := client.Destination(ref)
	if err != nil {
		return nil, nil, err
	}
	remote, err := repo.Open(ctx, name)
	return repo, remote, err
}

type publisher struct {
	PublishOptions
	repo   *registry.Repository
	remote *registry.Remote
	// done holds the pairs of image IDs seen. Two tags may name one old image.
	done    map[[2]digest.Digest]bool
	results []Published
}

func (p *publisher) fromNamed(ctx context.Context, from image.Ref, targets []*image.Image) error {
	matched := false
	for _, target := range targets {
		platform := image.PlatformOf(target.Config.Platform)
		old, err := p.Open(ctx, from, platform)
		if errors.Is(err, image.ErrNoPlatform) && len(targets) > 1 {
			progress.Warnf(ctx, "no delta for %s: %s has no such image", platform, from)
			continue
		}
		if err == nil {
			err = p.pair(ctx, old, target)
		}
		if err != nil {
			return err
		}
		matched = true
	}
	if !matched {
		return fmt.Errorf("%s has none of its platforms", from)
	}
	return nil
}

func (p *publisher) fromPrevious(ctx context.Context, targets []*image.Image) error {
	if p.Previous == 0 {
		return nil
	}
	h, err := readHistory(ctx, p.repo, p.remote.Name)
	if err != nil {
		return fmt.Errorf("list the tags: %w", err)
	}
	for _, target := range targets {
		earlier, err := h.previous(ctx, target, p.Previous)
		if err != nil {
			return fmt.Errorf("look for earlier releases: %w", err)
		}
		if len(earlier) == 0 {
			progress.Infof(ctx, "%s has no earlier release for %s", p.repo.Name(), image.PlatformOf(target.Config.Platform))
		}
		for _, old := range earlier {
			if err := p.pair(ctx, Old{old, old.Names[0], "registry"}, target); err != nil {
				return err
			}
		}
	}
	return nil
}

// pair publishes the deltas from one old image, in each format, and closes it.
func (p *publisher) pair(ctx context.Context, old Old, target *image.Image) error {
	defer old.Close()
	if old.Source.Tar == nil && p.Held != nil {
		old.Source.Tar = p.Held.Tar
	}
	ids := [2]digest.Digest{old.ID(), target.ID()}
	switch {
	case old.ID() == target.ID():
		progress.Infof(ctx, "no delta from %s, found in the %s: it is the same image", old.Name, old.Place)
		return nil
	case p.done[ids]:
		progress.Infof(ctx, "no further delta from %s: an earlier name is the same image", old.Name)
		return nil
	}
	p.done[ids] = true
	progress.Infof(ctx, "%s was found in the %s", old.Name, old.Place)
	delta.Announce(ctx, old.Image, target)
	changed := slices.DeleteFunc(target.DistinctLayers(), func(l image.Layer) bool { return slices.Contains(old.Config.RootFS.DiffIDs, l.DiffID) })
	for _, format := range p.Formats {
		result := Published{
			From: old.Name, FoundIn: old.Place, Platform: image.PlatformOf(target.Config.Platform).String(), Format: format,
			Source: old.Digest(), Target: target.Digest(), LayerBytes: image.TotalSize(changed),
		}
		if err := p.publish(ctx, old.Image, target, &result); err != nil {
			return fmt.Errorf("%s delta from %s: %w", format, old.Name, err)
		}
		p.results = append(p.results, result)
	}
	return nil
}

func (p *publisher) publish(ctx context.Context, old, target *image.Image, result *Published) error {
	opts := delta.CreateOptions{Format: result.Format, Dense: p.Dense, Scratch: p.Scratch}
	m, err := findDelta(ctx, p.repo, p.remote, target.Digest(), func(m *delta.Manifest) bool { return m.SourceID == old.ID() && m.MadeWith(opts) })
	if err != nil {
		return err
	}
	result.Existed = m != nil
	if !result.Existed {
		// Creating leaves unpacked layers with the image, until that is closed.
		own, err := image.New(target.RawManifest, target.RawConfig, target.Source)
		if err != nil {
			return err
		}
		defer own.Close()
		own.Names = target.Names
		d, err := delta.Create(ctx, old, own, opts)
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

// findDelta returns a wanted delta that is attached to target and has all of its
// blobs, or nil.
func findDelta(ctx context.Context, repo *registry.Repository, remote *registry.Remote, target digest.Digest, want func(*delta.Manifest) bool) (*delta.Manifest, error) {
	attached, err := attachedDeltas(ctx, remote, target)
	if err != nil {
		return nil, err
	}
	for _, m := range attached {
		if !want(m) {
			continue
		}
		if whole, err := hasBlobs(ctx, repo, m.Blobs()); whole || err != nil {
			return m, err
		}
	}
	return nil, nil
}

// finish records the chains, and then looks for each delta as a pull does, with
// nothing remembered of what was written.
func (p *publisher) finish(ctx context.Context, client *registry.Client, targets []*image.Image) error {
	pinned := p.repo.Name() + "@" + p.remote.Root.Digest.String()
	repo, remote, err := openForWriting(ctx, client, pinned)
	if err != nil {
		return err
	}
	recordChains(ctx, repo, remote, targets)
	if repo, remote, err = openForWriting(ctx, client, pinned); err != nil {
		return err
	}
	for _, published := range p.results {
		if err := lookFor(ctx, repo, remote, published); err != nil {
			return fmt.Errorf("%s delta from %s: the registry took it, but a pull would not find it: %w", published.Format, published.From, err)
		}
	}
	return nil
}

func lookFor(ctx context.Context, repo *registry.Repository, remote *registry.Remote, published Published) error {
	attached, err := attachedDeltas(ctx, remote, published.Target)
	at := slices.IndexFunc(attached, func(m *delta.Manifest) bool { return m.Descriptor.Digest == published.Digest })
	if at < 0 {
		return cmp.Or(err, errors.New("it is not listed"))
	}
	return eachBlob(ctx, attached[at].Blobs(), func(ctx context.Context, blob v1.Descriptor) error {
		if has, _ := repo.Has(ctx, blob.Digest); has {
			return nil
		}
		// A cache may remember that HEAD found nothing, and a pull uses GET.
		body, err := remote.Blob(ctx, blob)
		if err != nil {
			return err
		}
		return body.Close()
	})
}
