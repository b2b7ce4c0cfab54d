package transfer

import (
	"cmp"
	"context"
	"errors"
	"io"
	"regexp"
	"slices"
	"strings"
	"time"

	"go.podman.io/image/v5/docker/reference"
	"golang.org/x/sync/errgroup"

	"github.com/sheaf/sheaf/internal/image"
	"github.com/sheaf/sheaf/internal/image/registry"
	"github.com/sheaf/sheaf/internal/progress"
)

// maxTagsRead bounds the tags whose images are read to put them in order.
const maxTagsRead = 1000

// A history is the tags of a repository, and the images behind them.
type history struct {
	repo *registry.Repository
	name reference.Named
	// tags are in rising order.
	tags []string
}

func readHistory(ctx context.Context, repo *registry.Repository, name reference.Named) (history, error) {
	tags, err := repo.Tags(ctx)
	return history{repo, name, slices.DeleteFunc(tags, registry.IsDerivedTag)}, err
}

// open reads a tag's image for a platform. It returns nil if the tag has none.
func (h history) open(ctx context.Context, tag string, platform image.Platform) (*image.Image, error) {
	name, err := reference.WithTag(reference.TrimNamed(h.name), tag)
	if err != nil {
		return nil, nil // No device could follow such a tag.
	}
	remote, err := h.repo.Open(ctx, name)
	if _, gone := errors.AsType[*registry.NotFoundError](err); gone {
		return nil, nil
	} else if err != nil {
		return nil, err
	}
	img, err := remote.Image(ctx, platform, nil)
	if registry.IsTransient(err) || ctx.Err() != nil {
		return nil, err
	}
	if err != nil {
		progress.Debugf(ctx, "passing over %s: %v", name, err)
	}
	return img, nil
}

var (
	numbers = regexp.MustCompile(`[0-9]+([._-][0-9]+)*`)
	hexText = regexp.MustCompile(`^[0-9a-f]{7,}$`)
)

// series returns the tags that differ from tag only in their numbers, parted into
// those before it and those after it.
func (h history) series(tag string) (before, after []string) {
	// By chance, a commit's hash may be all digits.
	isHash := func(other string) bool {
		return len(other) == len(tag) && hexText.MatchString(other) && strings.ContainsAny(other, "abcdef")
	}
	at := slices.Index(h.tags, tag)
	if at < 0 || hexText.MatchString(tag) && slices.ContainsFunc(h.tags, isHash) {
		return nil, nil
	}
	form := numbers.ReplaceAllString(tag, "0")
	unlike := func(other string) bool { return numbers.ReplaceAllString(other, "0") != form }
	return slices.DeleteFunc(slices.Clone(h.tags[:at]), unlike), slices.DeleteFunc(slices.Clone(h.tags[at+1:]), unlike)
}

// previous finds up to n releases before target, the newest first. It goes by the
// numbers in the tags, which costs few requests and passes over test builds.
// Where no tag of target's series comes before it, it goes by the creation times.
func (h history) previous(ctx context.Context, target *image.Image, n int) (found []*image.Image, _ error) {
	platform := image.PlatformOf(target.Config.Platform)
	add := func(img *image.Image, not ...*image.Image) {
		same := func(other *image.Image) bool { return other != nil && other.ID() == img.ID() }
		if img != nil && len(found) < n && !slices.ContainsFunc(slices.Concat(found, not), same) {
			found = append(found, img)
		}
	}
	before, after := h.series(registry.TagOrDigest(h.name))
	for _, tag := range slices.Backward(before) {
		if len(found) == n {
			break
		}
		img, err := h.open(ctx, tag, platform)
		if err != nil {
			return nil, err
		}
		// A tag such as 1.2 moves on with its series, and may have passed the target.
		floating := slices.ContainsFunc(h.tags, func(other string) bool { return strings.HasPrefix(other, tag+".") })
		if img != nil && (!floating || !createdAt(img).After(createdAt(target))) {
			add(img, target)
		}
	}
	if len(found) > 0 {
		return found, nil
	}
	images, err := h.openAll(ctx, platform)
	if err != nil {
		return nil, err
	}
	later := []*image.Image{target}
	for _, tag := range after {
		later = append(later, images[tag])
	}
	tags := slices.DeleteFunc(slices.Clone(h.tags), func(tag string) bool {
		return images[tag] == nil || createdAt(images[tag]).After(createdAt(target))
	})
	slices.SortStableFunc(tags, func(a, b string) int { return createdAt(images[a]).Compare(createdAt(images[b])) })
	for _, tag := range slices.Backward(tags) {
		add(images[tag], later...)
	}
	return found, nil
}

func createdAt(img *image.Image) time.Time { return *cmp.Or(img.Config.Created, &time.Time{}) }

// openAll reads the image of each tag that has one for a platform.
func (h history) openAll(ctx context.Context, platform image.Platform) (map[string]*image.Image, error) {
	tags := h.tags[max(0, len(h.tags)-maxTagsRead):]
	if len(tags) < len(h.tags) {
		progress.Warnf(ctx, "%s has %d tags, and only the last %d by name are read", h.repo.Name(), len(h.tags), len(tags))
	}
	images := make([]*image.Image, len(tags))
	group, ctx := errgroup.WithContext(ctx)
	group.SetLimit(connections)
	for i, tag := range tags {
		group.Go(func() (err error) {
			images[i], err = h.open(ctx, tag, platform)
			return err
		})
	}
	err := group.Wait()
	byTag := map[string]*image.Image{}
	for i, tag := range tags {
		byTag[tag] = images[i]
	}
	return byTag, err
}

// platformsOf lists the platforms of an index's images. For a manifest it is empty.
func platformsOf(raw []byte) (platforms []image.Platform) {
	index, _ := image.ParseIndex(raw)
	for _, entry := range index.Manifests {
		if entry.Platform != nil && entry.Platform.OS != "unknown" && !slices.Contains(platforms, image.PlatformOf(*entry.Platform)) {
			platforms = append(platforms, image.PlatformOf(*entry.Platform))
		}
	}
	return platforms
}

func joinPlatforms(platforms []image.Platform) string {
	names := make([]string, len(platforms))
	for i, platform := range platforms {
		names[i] = platform.String()
	}
	return strings.Join(names, ", ")
}

// imagesOf reads the image that remote names for a platform or, if that is zero,
// one for each of its platforms.
func imagesOf(ctx context.Context, remote *registry.Remote, platform image.Platform) (images []*image.Image, _ error) {
	platforms := platformsOf(remote.Root.Raw)
	if platform != (image.Platform{}) || len(platforms) == 0 {
		platforms = []image.Platform{platform}
		// It is not to run here, so no warning is due if it is for another machine.
		ctx = progress.With(ctx, progress.NewPlain(io.Discard, progress.Error))
	}
	for _, platform := range platforms {
		img, err := remote.Image(ctx, platform, nil)
		if err != nil {
			return nil, err
		}
		images = append(images, img)
	}
	return images, nil
}
