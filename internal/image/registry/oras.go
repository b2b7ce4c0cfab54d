package registry

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"strings"

	"github.com/opencontainers/go-digest"
	"go.podman.io/image/v5/docker/reference"
	oras "oras.land/oras-go/v2/registry"
	"oras.land/oras-go/v2/registry/remote"
)

// Limits on a repository's list of tags.
const (
	maxTagPages    = 10_000
	maxTagPageSize = 64 << 20
)

// errOddAnswer marks an answer that arrived, but that oras-go would not take.
var errOddAnswer = errors.New("gave an answer that the specification does not allow")

// withORAS runs an operation of oras-go on this repository.
func (r *Repository) withORAS(operation func(*remote.Repository) error) error {
	client := &orasClient{repo: r}
	repo := &remote.Repository{
		Client: client, Reference: oras.Reference{Registry: r.host, Repository: reference.Path(r.name)},
		ManifestMediaTypes: manifestTypes, MaxMetadataBytes: maxTagPageSize,
		TagListMaxPages: maxTagPages, ReferrerListMaxPages: maxReferrerPages,
	}
	// Keep it from the tag schema. It takes the API's word for a list that is
	// empty, and would replace a tag that holds something else.
	_ = repo.SetReferrersCapability(true)
	err := operation(repo)
	if err == nil || client.failure != nil {
		return client.failure
	}
	return fmt.Errorf("%s %w: %w", r.host, errOddAnswer, err)
}

// An orasClient gives the requests of oras-go this package's logins, retries and
// errors. oras-go is stricter than skopeo, so it also mends the answers.
type orasClient struct {
	repo    *Repository
	failure error
}

func (c *orasClient) Do(in *http.Request) (*http.Response, error) {
	req := request{method: in.Method, location: in.URL, header: in.Header, body: in.GetBody, size: in.ContentLength}
	if strings.HasSuffix(in.URL.Path, "/tags/list") {
		req.limit = maxTagPageSize
	}
	raw, resp, err := c.repo.document(in.Context(), req)
	if c.failure = err; err != nil {
		return nil, err
	}
	resp.Request, resp.Body, resp.ContentLength = in, io.NopCloser(bytes.NewReader(raw)), max(resp.ContentLength, 0)
	switch in.Method {
	case http.MethodPut:
		resp.StatusCode = http.StatusCreated
	case http.MethodDelete:
		resp.StatusCode = http.StatusAccepted
	}
	resp.Header.Set("Content-Type", documentType(raw, resp.Header))
	if digest.Digest(resp.Header.Get(digestHeader)).Validate() != nil {
		resp.Header.Del(digestHeader)
	}
	target, _, _ := strings.Cut(strings.TrimPrefix(resp.Header.Get("Link"), "<"), ">")
	if next, err := url.Parse(target); err == nil && c.repo.isOwn(next) {
		resp.Header.Set("Link", "<"+next.RequestURI()+">")
	}
	return resp, nil
}
