package registry

import (
	"cmp"
	"context"
	"errors"
	"io/fs"
	"regexp"
	"slices"
	"strings"

	"github.com/opencontainers/go-digest"
	v1 "github.com/opencontainers/image-spec/specs-go/v1"
	"golang.org/x/sync/errgroup"
	"oras.land/oras-go/v2/registry/remote"

	"github.com/sheaf/sheaf/internal/image"
	"github.com/sheaf/sheaf/internal/progress"
)

// Tags lists the tags of the repository that a reference names, and returns its
// full name. The registry is asked before its mirrors, which know only the tags
// that have passed through them.
func (c *Client) Tags(ctx context.Context, text string) (repository string, tags []string, failure error) {
	names, err := c.Candidates(text)
	if err != nil {
		return "", nil, err
	}
	for _, name := range names {
		repos, err := c.sources(name)
		failure = cmp.Or(failure, err)
		for _, repo := range slices.Backward(repos) {
			if tags, err = repo.Tags(ctx); err == nil {
				if failure != nil {
					progress.Infof(ctx, "using %s, since %s", repo.Name(), failure.Error())
				}
				return name.Name(), tags, nil
			}
			failure = cmp.Or(failure, err)
		}
	}
	return "", nil, failure
}

// Tags lists the repository's tags, with the numbers in them in rising order.
func (r *Repository) Tags(ctx context.Context) ([]string, error) {
	tags := []string{}
	err := r.withORAS(func(repo *remote.Repository) error {
		return repo.Tags(ctx, "", func(page []string) error {
			tags = append(tags, page...)
			return nil
		})
	})
	if status, refused := refusal(err); refused && status.lacksRepository() {
		err = &NotFoundError{Repository: r.Name(), NoRepository: true, said: status.said}
	}
	slices.SortFunc(tags, compareTags)
	return slices.Compact(tags), err
}

// TagsByImage returns, for each manifest, the tags that point to it or to an index
// of it. It looks at no more than the last limit of the repository's tags.
func (r *Remote) TagsByImage(ctx context.Context, limit int) (map[digest.Digest][]string, error) {
	tags, err := r.repos[0].Tags(ctx)
	if err != nil {
		return nil, err
	}
	tags = slices.DeleteFunc(tags, IsDerivedTag)
	tags = tags[max(0, len(tags)-limit):]
	images := make([][]v1.Descriptor, len(tags))
	group, ctx := errgroup.WithContext(ctx)
	group.SetLimit(8)
	for i, tag := range tags {
		group.Go(func() (err error) {
			if images[i], err = r.repos[0].imagesUnder(ctx, tag); errors.Is(err, fs.ErrNotExist) {
				return nil
			}
			return err
		})
	}
	err = group.Wait()
	byImage := map[digest.Digest][]string{}
	for i, tag := range tags {
		for _, entry := range images[i] {
			byImage[entry.Digest] = append(byImage[entry.Digest], tag)
		}
	}
	return byImage, err
}

// imagesUnder describes a tag's image, or the entries of its index.
func (r *Repository) imagesUnder(ctx context.Context, tag string) ([]v1.Descriptor, error) {
	desc, err := r.resolve(ctx, tag)
	if err == nil && (desc.MediaType == v1.MediaTypeImageManifest || desc.MediaType == image.MediaTypeDockerManifest) {
		return []v1.Descriptor{desc}, nil
	}
	m, err := r.Manifest(ctx, tag)
	if err != nil || !image.IsIndex(m.Raw) {
		return []v1.Descriptor{m.Descriptor}, err
	}
	index, err := image.ParseIndex(m.Raw)
	return index.Manifests, err
}

var (
	derivedTag = regexp.MustCompile(`^sha256-[0-9a-f]{64}($|\.)`)
	tagPart    = regexp.MustCompile(`[0-9]+|[^0-9]+`)
)

// IsDerivedTag reports whether a tag is one of those under which signatures and
// referrers are filed.
func IsDerivedTag(tag string) bool { return derivedTag.MatchString(tag) }

// compareTags puts 1.9 before 1.10.
func compareTags(a, b string) int {
	return cmp.Or(slices.CompareFunc(tagPart.FindAllString(a, -1), tagPart.FindAllString(b, -1), func(x, y string) int {
		if strings.Trim(x+y, "0123456789") != "" {
			return strings.Compare(x, y)
		}
		x, y = strings.TrimLeft(x, "0"), strings.TrimLeft(y, "0")
		return cmp.Or(cmp.Compare(len(x), len(y)), strings.Compare(x, y))
	}), strings.Compare(a, b))
}
