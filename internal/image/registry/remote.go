package registry

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"slices"
	"strings"

	"github.com/opencontainers/go-digest"
	v1 "github.com/opencontainers/image-spec/specs-go/v1"
	"go.podman.io/image/v5/docker/reference"

	"github.com/sheaf/sheaf/internal/image"
	"github.com/sheaf/sheaf/internal/progress"
)

// A Remote is a name that has been found in a registry. It gives the blobs of
// that repository.
type Remote struct {
	// Name is the full name that the user meant, whichever mirror serves it.
	Name reference.Named
	// Root is what the name points to.
	Root Manifest
	// repos holds the endpoint that had Root, then those not yet tried. They
	// stand in when a mirror lacks something.
	repos []*Repository

	referrers memo[[]v1.Descriptor]
	manifests memo[Manifest]
}

// Open finds a reference, trying each name that it may stand for, and for each
// name its mirrors and then its registry.
func (c *Client) Open(ctx context.Context, text string) (*Remote, error) {
	names, err := c.Candidates(text)
	if err != nil {
		return nil, err
	}
	var failures []string
	var last error
	fail := func(err error) {
		if last != nil {
			failures = append(failures, last.Error()+"; ")
		}
		last = err
	}
	for _, name := range names {
		repos, err := c.sources(name)
		if err != nil {
			fail(err)
		}
		for i, repo := range repos {
			remote, err := repo.Open(ctx, name)
			if err == nil {
				if last != nil {
					progress.Infof(ctx, "using %s, since %v", repo.Name(), last)
				}
				remote.repos = repos[i:]
				return remote, nil
			}
			if ctx.Err() != nil {
				return nil, err
			}
			fail(err)
		}
	}
	return nil, fmt.Errorf("%s%w", strings.Join(failures, ""), last)
}

// Open finds name's tag or digest in this repository, and in no mirror.
func (r *Repository) Open(ctx context.Context, name reference.Named) (*Remote, error) {
	root, err := r.Manifest(ctx, TagOrDigest(name))
	if errors.Is(err, fs.ErrNotExist) {
		err = fmt.Errorf("%s has no %s; check the name", r.Name(), TagOrDigest(name))
	}
	if err != nil {
		return nil, err
	}
	return &Remote{Name: name, Root: root, repos: []*Repository{r}}, nil
}

func (c *Client) sources(name reference.Named) ([]*Repository, error) {
	endpoints, err := pullEndpoints(name)
	if err != nil {
		return nil, err
	}
	repos := make([]*Repository, len(endpoints))
	for i, e := range endpoints {
		if repos[i], err = c.connect(e, readOnly); err != nil {
			return nil, err
		}
	}
	return repos, nil
}

// firstOf asks each endpoint in turn until one can give d. If none can, the
// error is that of the first.
func firstOf[T any](ctx context.Context, r *Remote, d digest.Digest, get func(*Repository) (T, error)) (T, error) {
	result, first := get(r.repos[0])
	for _, repo := range r.repos[1:] {
		if first == nil || ctx.Err() != nil || errors.Is(first, ErrNoRanges) {
			break
		}
		if found, err := get(repo); err == nil {
			return found, nil
		}
	}
	if errors.Is(first, fs.ErrNotExist) {
		first = fmt.Errorf("%w from %s", image.NoBlob(d), r.repos[0].Name())
	}
	return result, first
}

// Blob implements image.BlobSource.
func (r *Remote) Blob(ctx context.Context, desc v1.Descriptor) (io.ReadCloser, error) {
	return r.BlobFrom(ctx, desc, 0)
}

// Source is the repository as the source of an image.
func (r *Remote) Source() image.Source { return image.Source{BlobSource: r, Resume: r.BlobFrom} }

// BlobFrom opens a blob at an offset.
func (r *Remote) BlobFrom(ctx context.Context, desc v1.Descriptor, offset int64) (_ io.ReadCloser, err error) {
	if desc.Size, err = r.Size(ctx, desc); err != nil {
		return nil, err
	}
	return firstOf(ctx, r, desc.Digest, func(repo *Repository) (io.ReadCloser, error) {
		return repo.BlobFrom(ctx, desc, min(offset, desc.Size))
	})
}

// Range reads a part of a blob, or fails with ErrNoRanges.
func (r *Remote) Range(ctx context.Context, desc v1.Descriptor, offset, length int64) (io.ReadCloser, error) {
	return firstOf(ctx, r, desc.Digest, func(repo *Repository) (io.ReadCloser, error) { return repo.Range(ctx, desc, offset, length) })
}

// Size returns a blob's size, asking for it if the descriptor has none.
func (r *Remote) Size(ctx context.Context, desc v1.Descriptor) (int64, error) {
	if desc.Size != image.UnknownSize {
		return desc.Size, nil
	}
	return firstOf(ctx, r, desc.Digest, func(repo *Repository) (int64, error) { return repo.Stat(ctx, desc.Digest) })
}

// Manifest fetches another manifest of the repository, once.
func (r *Remote) Manifest(ctx context.Context, d digest.Digest) (Manifest, error) {
	if d == r.Root.Digest {
		return r.Root, nil
	}
	if err := image.CheckDigest(d); err != nil {
		return Manifest{}, err
	}
	return r.manifests.get(d, func() (Manifest, error) {
		return firstOf(ctx, r, d, func(repo *Repository) (Manifest, error) { return repo.Manifest(ctx, d.String()) })
	})
}

// Image reads the image for a platform, without its signatures. held, which
// may be nil, spares requests for the manifests and configs that it has.
func (r *Remote) Image(ctx context.Context, platform image.Platform, held image.BlobSource) (*image.Image, error) {
	img, err := image.Select(ctx, metadata{r, held}, []v1.Descriptor{r.Root.Descriptor}, "", platform)
	if err != nil {
		return nil, err
	}
	img.Source, img.Names, img.Origin = r.Source(), []string{r.Name.String()}, Scheme+r.Name.String()
	return img, nil
}

// metadata is a Source of manifests too, which a registry keeps apart from
// blobs. A Remote cannot be one: a delta holds manifests as blobs.
type metadata struct {
	remote *Remote
	held   image.BlobSource
}

func (m metadata) Blob(ctx context.Context, desc v1.Descriptor) (io.ReadCloser, error) {
	if m.held != nil {
		if raw, err := image.ReadBlob(ctx, m.held, desc, image.MaxConfigSize); err == nil {
			return io.NopCloser(bytes.NewReader(raw)), nil
		}
	}
	if desc.Digest != m.remote.Root.Digest && desc.MediaType != "" && !slices.Contains(manifestTypes, desc.MediaType) {
		return m.remote.Blob(ctx, desc)
	}
	found, err := m.remote.Manifest(ctx, desc.Digest)
	return io.NopCloser(bytes.NewReader(found.Raw)), err
}
