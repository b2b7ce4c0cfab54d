package registry

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"math/bits"
	"net/http"
	"net/url"

	"github.com/opencontainers/go-digest"
	v1 "github.com/opencontainers/image-spec/specs-go/v1"
	"go.podman.io/image/v5/docker/reference"
	"oras.land/oras-go/v2/registry/remote/auth"
	"oras.land/oras-go/v2/registry/remote/errcode"

	"github.com/sheaf/sheaf/internal/image"
	"github.com/sheaf/sheaf/internal/progress"
)

// Sizes of the chunks of an upload. Each is held in memory, to be sent again
// when a token has expired.
const (
	maxChunkSize = 16 << 20
	minChunkSize = 64 << 10
)

// Has reports whether the repository holds a blob.
func (r *Repository) Has(ctx context.Context, d digest.Digest) (bool, error) {
	path, err := blobPath(d)
	if err != nil {
		return false, err
	}
	ask := func(req request) error {
		resp, err := r.do(ctx, req)
		if err == nil {
			discard(resp)
		}
		return err
	}
	err = ask(request{method: http.MethodHead, path: path})
	if status, refused := refusal(err); refused && (status.Status == http.StatusMethodNotAllowed || status.Status == http.StatusNotImplemented) {
		err = ask(request{method: http.MethodGet, path: path, header: http.Header{"Range": {"bytes=0-0"}}})
	}
	return exists(err)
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
	return true, r.UploadFrom(ctx, src, blob, task)
}

// UploadFrom is PutBlob for a blob that is known to be missing.
func (r *Repository) UploadFrom(ctx context.Context, src image.BlobSource, blob v1.Descriptor, task progress.Task) error {
	return r.Upload(ctx, blob, func() (io.ReadCloser, error) {
		body, err := image.OpenBlob(ctx, src, blob)
		if err != nil {
			return nil, err
		}
		return image.ReadCloser(progress.Reader(ctx, task, body), body), nil
	})
}

// Upload sends a blob, calling open once for each attempt. The registry checks
// the digest. The blob goes in one request, which every registry takes, until
// that proves too large for it or for a proxy in front of it.
func (r *Repository) Upload(ctx context.Context, blob v1.Descriptor, open func() (io.ReadCloser, error)) error {
	pauses := backoff{opts: &r.client.opts}
	for broken := 0; ; {
		size := cmp.Or(r.chunkSize.Load(), blob.Size)
		// A proxy may hang up on a large request, and its 413 be lost. Chunks are
		// then tried in turn with whole blobs, as not every registry takes them.
		guess := size > maxChunkSize && broken > 0 && broken%2 == 0
		if guess {
			size = maxChunkSize
		}
		err := r.uploadOnce(ctx, blob, open, size)
		status, refused := refusal(err)
		size = min(size, blob.Size)
		switch {
		case err == nil:
			return nil
		case refused && status.Status == http.StatusRequestEntityTooLarge && size > minChunkSize:
			size = min(int64(1)<<(bits.Len64(uint64(size-1))-1), maxChunkSize) // the next lower power of two
			r.chunkSize.Store(size)
			progress.Infof(ctx, "%s limits the size of a request; uploading in chunks of %s", r.host, progress.Bytes(size))
			continue
		case refused && guess:
			err = linkError{err}
		}
		broken++
		if err := pauses.wait(ctx, err); err != nil {
			return err
		}
	}
}

// uploadOnce sends a blob in requests of at most size bytes.
func (r *Repository) uploadOnce(ctx context.Context, blob v1.Descriptor, open func() (io.ReadCloser, error), size int64) error {
	location, err := r.uploadStep(ctx, request{method: http.MethodPost, path: "blobs/uploads/"})
	if err != nil {
		return err
	}
	if location == nil {
		return fmt.Errorf("%s gave no place for the upload", r.host)
	}
	last := request{method: http.MethodPut}
	if blob.Size <= size {
		last.size, last.body = blob.Size, func() (io.ReadCloser, error) {
			source, err := open()
			return sourceReader{source}, err
		}
	} else {
		location, err = r.uploadChunks(ctx, location, blob, open, size)
	}
	if err == nil {
		last.location = withQuery(location, "digest", blob.Digest.String())
		_, err = r.uploadStep(ctx, last)
	}
	// A registry forgets an upload when it restarts or cleans up, and one of
	// several behind a load balancer may never have known it.
	if status, refused := refusal(err); refused &&
		(status.missing || status.Status == http.StatusRequestedRangeNotSatisfiable || status.has(errcode.ErrorCodeBlobUploadUnknown)) {
		return linkError{fmt.Errorf("the upload was lost: %s", err.Error())}
	}
	return err
}

func (r *Repository) uploadChunks(ctx context.Context, location *url.URL, blob v1.Descriptor, open func() (io.ReadCloser, error), size int64) (*url.URL, error) {
	source, err := open()
	if err != nil {
		return nil, err
	}
	defer source.Close()
	buffer := make([]byte, size)
	for offset := int64(0); offset < blob.Size; offset += size {
		chunk := buffer[:min(size, blob.Size-offset)]
		if _, err := io.ReadFull(source, chunk); err != nil {
			return nil, err
		}
		next, err := r.uploadStep(ctx, request{
			method: http.MethodPatch, location: location, size: int64(len(chunk)),
			header: http.Header{"Content-Range": {fmt.Sprintf("%d-%d", offset, offset+int64(len(chunk))-1)}},
			body:   func() (io.ReadCloser, error) { return io.NopCloser(bytes.NewReader(chunk)), nil },
		})
		if err != nil {
			return nil, err
		}
		location = cmp.Or(next, location)
	}
	// A source that verifies its bytes gives its verdict at the end.
	_, err = io.Copy(io.Discard, source)
	return location, err
}

// uploadStep makes one request of an upload, and returns the place for the next.
func (r *Repository) uploadStep(ctx context.Context, req request) (*url.URL, error) {
	if req.header == nil {
		req.header = http.Header{}
	}
	req.header.Set("Content-Type", "application/octet-stream")
	resp, err := r.send(ctx, req)
	if err != nil {
		return nil, err
	}
	discard(resp)
	next, _ := resp.Location()
	return next, nil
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
