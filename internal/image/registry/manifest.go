package registry

import (
	"bytes"
	"context"
	"encoding/json"
	"fmt"
	"io"
	"mime"
	"net/http"
	"strings"

	"github.com/opencontainers/go-digest"
	v1 "github.com/opencontainers/image-spec/specs-go/v1"

	"github.com/sheaf/sheaf/internal/image"
)

var manifestTypes = []string{v1.MediaTypeImageManifest, v1.MediaTypeImageIndex, image.MediaTypeDockerManifest, image.MediaTypeDockerList}

// A Manifest is a manifest or an index, with a descriptor that is true of it.
type Manifest struct {
	v1.Descriptor
	Raw []byte
}

// NewManifest describes raw.
func NewManifest(mediaType string, raw []byte) Manifest {
	return Manifest{image.Describe(mediaType, raw), raw}
}

// Manifest fetches a manifest or index by tag, or by digest and verifies it.
func (r *Repository) Manifest(ctx context.Context, tagOrDigest string) (Manifest, error) {
	want := digest.Digest(tagOrDigest)
	pinned := strings.Contains(tagOrDigest, ":")
	if err := want.Validate(); pinned && err != nil {
		return Manifest{}, fmt.Errorf("digest %q: %w", want, err)
	}
	raw, resp, err := r.document(ctx, request{path: "manifests/" + tagOrDigest, header: http.Header{"Accept": {strings.Join(manifestTypes, ", ")}}}) //nolint:bodyclose // Closed.
	if err != nil {
		return Manifest{}, err
	}
	m := NewManifest(documentType(raw, resp.Header), raw)
	if !pinned {
		// Schema 1 has a digest of its own kind, and is refused later by name.
		want = digest.Digest(resp.Header.Get("Docker-Content-Digest"))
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
func documentType(raw []byte, header http.Header) string {
	var stated struct {
		MediaType string `json:"mediaType"`
	}
	if json.Unmarshal(raw, &stated) == nil && stated.MediaType != "" {
		return stated.MediaType
	}
	mediaType, _, _ := mime.ParseMediaType(header.Get("Content-Type"))
	return mediaType
}

// document GETs a small body whole. The response comes back closed.
func (r *Repository) document(ctx context.Context, req request) (raw []byte, resp *http.Response, err error) {
	req.method, req.want = http.MethodGet, []int{http.StatusOK}
	err = r.retrying(ctx, func() error {
		answer, err := r.send(ctx, req)
		if err != nil {
			return err
		}
		defer answer.Body.Close()
		resp = answer
		if raw, err = io.ReadAll(io.LimitReader(resp.Body, image.MaxManifestSize+1)); err != nil {
			return r.linkError(err)
		}
		if len(raw) > image.MaxManifestSize {
			return fmt.Errorf("%s sent a manifest of more than %d bytes", r.host, image.MaxManifestSize)
		}
		return nil
	})
	return raw, resp, err
}

// PutManifest stores m, byte for byte, under a tag or its digest.
func (r *Repository) PutManifest(ctx context.Context, tagOrDigest string, m Manifest) error {
	resp, err := r.do(ctx, request{
		method: http.MethodPut, path: "manifests/" + tagOrDigest,
		header: http.Header{"Content-Type": {m.MediaType}},
		body:   func() (io.ReadCloser, error) { return io.NopCloser(bytes.NewReader(m.Raw)), nil },
		size:   m.Size,
		want:   []int{http.StatusCreated},
	})
	if err != nil {
		return err
	}
	discard(resp)
	stored := digest.Digest(resp.Header.Get("Docker-Content-Digest"))
	if stored.Validate() == nil && stored != stored.Algorithm().FromBytes(m.Raw) {
		return fmt.Errorf("%s rewrote manifest %s as %s", r.host, m.Digest, stored)
	}
	return nil
}
