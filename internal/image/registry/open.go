package registry

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"net/http"
	"slices"
	"strings"

	v1 "github.com/opencontainers/image-spec/specs-go/v1"
	"go.podman.io/image/v5/docker/reference"

	"github.com/sheaf/sheaf/internal/image"
	"github.com/sheaf/sheaf/internal/progress"
)

// Open finds a reference, trying each name that it may stand for, and for each
// name its mirrors and then its registry.
func (c *Client) Open(ctx context.Context, text string) (*Remote, error) {
	return c.Poll(ctx, text, nil)
}

// Poll is Open for a reference that may point to a manifest or index that held
// has. It then makes only a HEAD request, which Docker Hub does not count as a pull.
func (c *Client) Poll(ctx context.Context, text string, held image.BlobSource) (*Remote, error) {
	names, err := c.Candidates(text)
	if err != nil {
		return nil, err
	}
	for pauses := (backoff{opts: &c.opts}); ; {
		remote, failures := c.find(ctx, names, held)
		if remote != nil {
			return remote, nil
		}
		var earlier strings.Builder
		for _, failure := range failures[:len(failures)-1] {
			earlier.WriteString(failure.Error() + "; ")
		}
		err := fmt.Errorf("%s%w", &earlier, failures[len(failures)-1])
		if !c.patient || slices.ContainsFunc(failures, func(err error) bool { return !errors.Is(err, errUnreachable) }) {
			return nil, err
		}
		if err := pauses.wait(ctx, linkError{err}); err != nil {
			return nil, err
		}
	}
}

// find tries each endpoint once. It returns a Remote or at least one error.
func (c *Client) find(ctx context.Context, names []reference.Named, held image.BlobSource) (_ *Remote, failures []error) {
	for _, name := range names {
		repos, err := c.sources(name)
		if err != nil {
			failures = append(failures, err)
		}
		for i, repo := range repos {
			root, err := repo.poll(ctx, TagOrDigest(name), held)
			switch {
			case err == nil:
				if len(failures) > 0 {
					progress.Infof(ctx, "using %s, since %s", repo.Name(), failures[len(failures)-1].Error())
				}
				return &Remote{Name: name, Root: root, repos: repos[i:]}, nil
			case ctx.Err() != nil:
				return nil, []error{err}
			case i == len(repos)-1:
				err = repo.explainMissing(ctx, name, err)
			case errors.Is(err, fs.ErrNotExist): // A mirror is not worth a further request.
				err = &NotFoundError{Repository: repo.Name(), Name: name}
			}
			failures = append(failures, err)
		}
	}
	return nil, failures
}

func (c *Client) sources(name reference.Named) ([]*Repository, error) {
	endpoints, err := c.pullEndpoints(name)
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

// Open finds name's tag or digest in this repository, and in no mirror.
func (r *Repository) Open(ctx context.Context, name reference.Named) (*Remote, error) {
	root, err := r.Manifest(ctx, TagOrDigest(name))
	if err != nil {
		return nil, r.explainMissing(ctx, name, err)
	}
	return r.Remote(name, root), nil
}

// poll takes a manifest from held, if the registry says that it is that one.
func (r *Repository) poll(ctx context.Context, tagOrDigest string, held image.BlobSource) (Manifest, error) {
	if held == nil {
		return r.Manifest(ctx, tagOrDigest)
	}
	desc, err := r.resolve(ctx, tagOrDigest)
	if err == nil {
		if raw, err := image.ReadBlob(ctx, held, v1.Descriptor{Digest: desc.Digest, Size: image.UnknownSize}, image.MaxManifestSize); err == nil {
			return NewManifest(documentType(raw, nil), raw), nil
		}
	} else if _, refused := refusal(err); !refused && !errors.Is(err, errOddAnswer) {
		return Manifest{}, err
	}
	// Some registries lack HEAD, and only the answer to a GET can say what is wrong.
	return r.Manifest(ctx, tagOrDigest)
}

// A NotFoundError says that a name points to nothing.
type NotFoundError struct {
	// Repository is where Name was looked for, which may be a mirror.
	Repository string
	Name       reference.Named
	// NoRepository says that the repository itself is missing.
	NoRepository bool
	said         string
}

func (e *NotFoundError) Error() string {
	if e.NoRepository {
		host, path, _ := strings.Cut(e.Repository, "/")
		return fmt.Sprintf("%s has no repository %s%s", host, path, e.said)
	}
	if _, pinned := e.Name.(reference.Digested); pinned {
		return fmt.Sprintf("%s has no manifest %s%s", e.Repository, TagOrDigest(e.Name), e.said)
	}
	return fmt.Sprintf("%s has no tag %s%s", e.Repository, TagOrDigest(e.Name), e.said)
}

// explainMissing turns the failure to fetch name into a *NotFoundError, if that
// is what it means. The list of tags settles it: many registries answer the
// same for a missing tag as for a missing repository, and some answer 403.
func (r *Repository) explainMissing(ctx context.Context, name reference.Named, err error) error {
	status, refused := refusal(err)
	if !refused || status.Status != http.StatusNotFound && status.Status != http.StatusForbidden {
		return err
	}
	missing := &NotFoundError{Repository: r.Name(), Name: name, NoRepository: status.lacksRepository(), said: status.said}
	if missing.NoRepository {
		return missing
	}
	if status.Status == http.StatusNotFound {
		resp, err := r.send(ctx, request{method: http.MethodGet, path: "tags/list?n=1"})
		if err == nil {
			discard(resp)
		}
		listing, refused := refusal(err)
		missing.NoRepository = refused && listing.lacksRepository()
		return missing
	}
	tags, unlisted := r.Tags(ctx)
	_, missing.NoRepository = errors.AsType[*NotFoundError](unlisted)
	if tagged, ok := name.(reference.Tagged); missing.NoRepository || ok && unlisted == nil && !slices.Contains(tags, tagged.Tag()) {
		return missing
	}
	return err
}
