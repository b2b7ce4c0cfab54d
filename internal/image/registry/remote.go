package registry

import (
	"bytes"
	"context"
	"io"
	"slices"
	"sync"

	"github.com/opencontainers/go-digest"
	v1 "github.com/opencontainers/image-spec/specs-go/v1"
	"go.podman.io/image/v5/docker/reference"

	"github.com/sheaf/sheaf/internal/image"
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

	mu       sync.Mutex
	fallback *Remote
	// served and rejected hold, for a blob, the place in repos of the endpoint
	// that last began to send it, and the number of endpoints to leave out.
	served, rejected map[digest.Digest]int
}

// Source is the repository as the source of an image.
func (r *Remote) Source() image.Source {
	return image.Source{BlobSource: r, Resume: r.BlobFrom, Reject: r.Reject}
}

// Size returns a blob's size, asking for it if the descriptor has none.
func (r *Remote) Size(ctx context.Context, desc v1.Descriptor) (int64, error) {
	if desc.Size != image.UnknownSize {
		return desc.Size, nil
	}
	return firstOf(ctx, r.repos, desc.Digest, func(repo *Repository) (int64, error) { return repo.Stat(ctx, desc.Digest) })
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
		return firstOf(ctx, r.repos, d, func(repo *Repository) (Manifest, error) { return repo.Manifest(ctx, d.String()) })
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
	raw, err := m.read(ctx, desc)
	return io.NopCloser(bytes.NewReader(raw)), err
}

func (m metadata) read(ctx context.Context, desc v1.Descriptor) ([]byte, error) {
	if m.held != nil {
		if raw, err := image.ReadBlob(ctx, m.held, desc, image.MaxConfigSize); err == nil {
			return raw, nil
		}
	}
	if desc.Digest == m.remote.Root.Digest || desc.MediaType == "" || slices.Contains(manifestTypes, desc.MediaType) {
		found, err := m.remote.Manifest(ctx, desc.Digest)
		return found.Raw, err
	}
	for {
		raw, err := image.ReadBlob(ctx, m.remote, desc, image.MaxConfigSize)
		if err == nil || !m.remote.Reject(ctx, desc.Digest) {
			return raw, err
		}
	}
}
