package registry

import (
	"bytes"
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"mime"
	"net/http"
	"slices"
	"strings"

	"github.com/opencontainers/go-digest"
	v1 "github.com/opencontainers/image-spec/specs-go/v1"
	"oras.land/oras-go/v2/registry/remote"

	"github.com/sheaf/sheaf/internal/image"
)

const digestHeader = "Docker-Content-Digest"

var manifestTypes = []string{v1.MediaTypeImageManifest, v1.MediaTypeImageIndex, image.MediaTypeDockerManifest, image.MediaTypeDockerList}

// A Manifest is a manifest or an index, with a descriptor that is true of it.
type Manifest struct {
	v1.Descriptor
	Raw []byte
}

// NewManifest describes raw. With an empty media type, it goes by the content.
func NewManifest(mediaType string, raw []byte) Manifest {
	if mediaType == "" {
		mediaType = documentType(raw, nil)
	}
	return Manifest{image.Describe(mediaType, raw), raw}
}

// Manifest fetches a manifest or index by tag, or by digest and verifies it.
func (r *Repository) Manifest(ctx context.Context, tagOrDigest string) (Manifest, error) {
	want := digest.Digest(tagOrDigest)
	pinned := strings.Contains(tagOrDigest, ":")
	if err := want.Validate(); pinned && err != nil {
		return Manifest{}, fmt.Errorf("digest %q: %w", want, err)
	}
	path := "manifests/"
	if _, carried := r.carried.Load(want); carried {
		path = "blobs/"
	}
	raw, resp, err := r.document(ctx, request{path: path + tagOrDigest, header: http.Header{"Accept": {strings.Join(manifestTypes, ", ")}}}) //nolint:bodyclose // Closed.
	// Artifactory answers 403 for a tag that it lacks. These tags are derived
	// from a digest, and are missing more often than not.
	if status, refused := refusal(err); refused && status.Status == http.StatusForbidden && strings.HasPrefix(tagOrDigest, "sha256-") {
		status.missing = true
	}
	if err != nil {
		return Manifest{}, err
	}
	m := NewManifest(documentType(raw, resp.Header), raw)
	if !pinned {
		// Schema 1 has a digest of its own kind, and is refused later by name.
		want = digest.Digest(resp.Header.Get(digestHeader))
		if want.Validate() != nil || strings.Contains(m.MediaType, "manifest.v1+prettyjws") {
			return m, nil
		}
	}
	if got := want.Algorithm().FromBytes(raw); got != want {
		return Manifest{}, fmt.Errorf("%s sent a manifest with digest %s in place of %s", r.host, got, want)
	}
	return m, nil
}

// documentType prefers the type inside a document, which its digest covers.
// Where the header names no kind of manifest either, it goes by the shape.
func documentType(raw []byte, header http.Header) string {
	var stated struct {
		MediaType string `json:"mediaType"`
	}
	if json.Unmarshal(raw, &stated) == nil && stated.MediaType != "" {
		return stated.MediaType
	}
	mediaType, _, _ := mime.ParseMediaType(header.Get("Content-Type"))
	if slices.Contains(manifestTypes, mediaType) {
		return mediaType
	}
	if image.IsIndex(raw) {
		return v1.MediaTypeImageIndex
	}
	if m, err := image.ParseManifest(raw); err == nil {
		return m.MediaType
	}
	return cmp.Or(mediaType, "application/octet-stream")
}

// document reads a small answer whole. The method is GET unless req has another.
// The response comes back closed.
func (r *Repository) document(ctx context.Context, req request) (raw []byte, resp *http.Response, err error) {
	req.method = cmp.Or(req.method, http.MethodGet)
	limit := cmp.Or(req.limit, image.MaxManifestSize)
	err = r.retrying(ctx, func() error {
		answer, err := r.send(ctx, req)
		if err != nil {
			return err
		}
		defer answer.Body.Close()
		resp = answer
		if raw, err = io.ReadAll(io.LimitReader(resp.Body, limit+1)); err != nil {
			return r.linkError(err)
		}
		if int64(len(raw)) > limit {
			return fmt.Errorf("%s sent a document of more than %d bytes", r.host, limit)
		}
		return nil
	})
	return raw, resp, err
}

// resolve asks, with HEAD, which manifest a tag or digest stands for.
func (r *Repository) resolve(ctx context.Context, tagOrDigest string) (desc v1.Descriptor, err error) {
	err = r.withORAS(func(repo *remote.Repository) (err error) {
		desc, err = repo.Resolve(ctx, tagOrDigest)
		return err
	})
	return desc, err
}

// HasManifest reports whether the repository holds a manifest.
func (r *Repository) HasManifest(ctx context.Context, d digest.Digest) (bool, error) {
	_, err := r.resolve(ctx, d.String())
	if _, refused := refusal(err); refused && !errors.Is(err, fs.ErrNotExist) || errors.Is(err, errOddAnswer) {
		_, err = r.Manifest(ctx, d.String())
	}
	return exists(err)
}

// exists interprets the outcome of asking for content. A 403 is how some
// registries and object stores say that they lack it. If it does mean that the
// login gives too little, then sending the content fails and says so.
func exists(err error) (bool, error) {
	if status, refused := refusal(err); refused && (status.missing || status.Status == http.StatusForbidden) {
		return false, nil
	}
	return err == nil, err
}

// PutManifest stores m, byte for byte, under a tag or its digest.
func (r *Repository) PutManifest(ctx context.Context, tagOrDigest string, m Manifest) error {
	err := r.withORAS(func(repo *remote.Repository) error {
		return repo.PushReference(ctx, m.Descriptor, bytes.NewReader(m.Raw), tagOrDigest)
	})
	// An immutable tag refuses even the manifest that it has.
	if _, refused := refusal(err); refused {
		if there, _ := r.Manifest(ctx, tagOrDigest); there.Digest == m.Digest {
			return nil
		}
	}
	return err
}

// deleteManifest removes a manifest and the tags that point to it, if it is there.
func (r *Repository) deleteManifest(ctx context.Context, d digest.Digest) error {
	err := r.withORAS(func(repo *remote.Repository) error { return repo.Manifests().Delete(ctx, v1.Descriptor{Digest: d}) })
	if errors.Is(err, fs.ErrNotExist) {
		return nil
	}
	return err
}
