package registry

import (
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"net/http"
	"net/url"

	"github.com/opencontainers/go-digest"
	v1 "github.com/opencontainers/image-spec/specs-go/v1"
	"go.podman.io/image/v5/docker/reference"
	"oras.land/oras-go/v2/registry/remote/auth"

	"github.com/sheaf/sheaf/internal/image"
	"github.com/sheaf/sheaf/internal/progress"
)

// Has reports whether the repository holds a blob.
func (r *Repository) Has(ctx context.Context, d digest.Digest) (bool, error) {
	_, err := r.Stat(ctx, d)
	if errors.Is(err, fs.ErrNotExist) {
		return false, nil
	}
	return err == nil, err
}

// Mount asks the registry to link a blob from another of its repositories,
// and reports whether it did. It is only ever a short cut, so a refusal of any
// kind, or a repository on another host, is a plain no.
func (r *Repository) Mount(ctx context.Context, d digest.Digest, from reference.Named) bool {
	if reference.Domain(from) != reference.Domain(r.name) || from.Name() == r.Name() {
		return false
	}
	ctx = auth.AppendScopesForHost(ctx, r.host, auth.ScopeRepository(reference.Path(from), auth.ActionPull))
	query := url.Values{"mount": {d.String()}, "from": {reference.Path(from)}}
	resp, err := r.send(ctx, request{method: http.MethodPost, path: "blobs/uploads/?" + query.Encode(), want: []int{http.StatusCreated}})
	if err != nil {
		return false
	}
	discard(resp)
	return true
}

// PutBlob uploads a blob of known size from src, unless the repository has it,
// and reports whether it did. It counts what it sends towards task, if any.
func (r *Repository) PutBlob(ctx context.Context, src image.BlobSource, blob v1.Descriptor, task progress.Task) (bool, error) {
	if has, err := r.Has(ctx, blob.Digest); has || err != nil {
		return false, err
	}
	return true, r.Upload(ctx, blob, func() (io.ReadCloser, error) {
		body, err := image.OpenBlob(ctx, src, blob)
		if err != nil {
			return nil, err
		}
		return image.ReadCloser(progress.Reader(ctx, task, body), body), nil
	})
}

// Upload sends a blob, calling open once for each attempt. The registry checks
// the digest.
func (r *Repository) Upload(ctx context.Context, blob v1.Descriptor, open func() (io.ReadCloser, error)) error {
	body := func() (io.ReadCloser, error) {
		source, err := open()
		if err != nil {
			return nil, err
		}
		return sourceReader{source}, nil
	}
	return r.retrying(ctx, func() error {
		resp, err := r.send(ctx, request{method: http.MethodPost, path: "blobs/uploads/", want: []int{http.StatusAccepted}})
		if err != nil {
			return err
		}
		discard(resp)
		location, err := resp.Location()
		if err != nil {
			return fmt.Errorf("%s gave no place for the upload", r.host)
		}
		// The registry's own query is opaque, and must not be encoded again.
		if location.RawQuery != "" {
			location.RawQuery += "&"
		}
		location.RawQuery += "digest=" + url.QueryEscape(blob.Digest.String())
		resp, err = r.send(ctx, request{
			method: http.MethodPut, location: location, body: body, size: blob.Size,
			header: http.Header{"Content-Type": {"application/octet-stream"}},
			want:   []int{http.StatusCreated},
		})
		if err == nil {
			discard(resp)
		}
		return err
	})
}

// A sourceError is a failure to read what is being uploaded. net/http reports
// it like one of the network, but sending again would not help.
type sourceError struct{ error }

type sourceReader struct{ io.ReadCloser }

func (s sourceReader) Read(p []byte) (int, error) {
	n, err := s.ReadCloser.Read(p)
	if err != nil && !errors.Is(err, io.EOF) {
		err = sourceError{err}
	}
	return n, err
}
