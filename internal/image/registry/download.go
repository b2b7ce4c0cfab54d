package registry

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"

	"github.com/opencontainers/go-digest"
	v1 "github.com/opencontainers/image-spec/specs-go/v1"
)

// ErrNoRanges reports that a registry answers range requests with whole blobs.
var ErrNoRanges = errors.New("the registry ignores range requests")

func blobPath(d digest.Digest) (string, error) {
	if err := d.Validate(); err != nil {
		return "", fmt.Errorf("digest %q: %w", d, err)
	}
	return "blobs/" + d.String(), nil
}

// Stat returns the size of a blob, or an fs.ErrNotExist.
func (r *Repository) Stat(ctx context.Context, d digest.Digest) (int64, error) {
	path, err := blobPath(d)
	if err != nil {
		return 0, err
	}
	resp, err := r.do(ctx, request{method: http.MethodHead, path: path, want: []int{http.StatusOK}})
	if err != nil {
		return 0, err
	}
	discard(resp)
	if resp.ContentLength >= 0 {
		return resp.ContentLength, nil
	}
	// The registry does not tell, so the bytes have to be counted.
	if resp, err = r.do(ctx, request{method: http.MethodGet, path: path, want: []int{http.StatusOK}}); err != nil {
		return 0, err
	}
	defer resp.Body.Close()
	if resp.ContentLength >= 0 {
		return resp.ContentLength, nil
	}
	size, err := io.Copy(io.Discard, resp.Body)
	if err != nil {
		return 0, r.linkError(err)
	}
	return size, nil
}

// BlobFrom reads a blob from offset to the size in its descriptor. The stream
// survives dropped and stalled connections. It is not verified.
func (r *Repository) BlobFrom(ctx context.Context, blob v1.Descriptor, offset int64) (io.ReadCloser, error) {
	return r.download(ctx, &download{blob: blob, offset: offset, end: blob.Size})
}

// Range reads length bytes of a blob from offset. Unlike BlobFrom it fails,
// with ErrNoRanges, rather than download what comes before them.
func (r *Repository) Range(ctx context.Context, blob v1.Descriptor, offset, length int64) (io.ReadCloser, error) {
	if r.noRanges.Load() {
		return nil, ErrNoRanges
	}
	return r.download(ctx, &download{blob: blob, offset: offset, end: offset + length, rangeOnly: true})
}

func (r *Repository) download(ctx context.Context, d *download) (io.ReadCloser, error) {
	if d.offset < 0 || d.end < d.offset || d.end > d.blob.Size {
		return nil, fmt.Errorf("bytes %d to %d are outside a blob of %d", d.offset, d.end, d.blob.Size)
	}
	d.ctx, d.repo, d.backoff, d.body = ctx, r, backoff{opts: &r.client.opts}, http.NoBody
	if d.offset == d.end {
		return d, nil
	}
	if err := d.connect(); err != nil {
		return nil, err
	}
	return d, nil
}

// A download is the rest of a byte range, over as many requests as it takes.
type download struct {
	ctx         context.Context
	repo        *Repository
	blob        v1.Descriptor
	offset, end int64
	rangeOnly   bool
	body        io.ReadCloser
	backoff     backoff
	err         error
}

func (d *download) Read(p []byte) (int, error) {
	for d.err == nil && len(p) > 0 {
		if d.offset == d.end {
			return 0, io.EOF
		}
		n, err := d.body.Read(p[:min(int64(len(p)), d.end-d.offset)])
		if n > 0 {
			d.offset += int64(n)
			// Progress earns new attempts, unless each one starts again from
			// the first byte: then the waste has to stay bounded.
			if !d.repo.noRanges.Load() {
				d.backoff.failures = 0
			}
			return n, nil
		}
		if err != nil {
			_ = d.body.Close()
			if d.err = d.backoff.wait(d.ctx, d.repo.linkError(err)); d.err == nil {
				d.err = d.connect()
			}
		}
	}
	return 0, d.err
}

func (d *download) Close() error { return d.body.Close() }

func (d *download) connect() error {
	for {
		err := d.request()
		if err == nil {
			return nil
		}
		if err := d.backoff.wait(d.ctx, err); err != nil {
			return err
		}
	}
}

// request asks the registry anew each time, because a token or a redirect's
// signed URL may have expired since the last.
func (d *download) request() error {
	path, err := blobPath(d.blob.Digest)
	if err != nil {
		return err
	}
	req := request{method: http.MethodGet, path: path, want: []int{http.StatusOK}}
	partial := d.offset > 0 || d.end < d.blob.Size
	if partial {
		req.header = http.Header{"Range": {fmt.Sprintf("bytes=%d-%d", d.offset, d.end-1)}}
		req.want = append(req.want, http.StatusPartialContent)
	}
	resp, err := d.repo.send(d.ctx, req)
	if err != nil {
		return err
	}
	if err := d.position(resp, partial); err != nil {
		_ = resp.Body.Close()
		return err
	}
	d.body = resp.Body
	return nil
}

// position checks an answer and moves its body to d.offset.
func (d *download) position(resp *http.Response, partial bool) error {
	var start, last int64
	switch given := resp.Header.Get("Content-Range"); {
	case resp.StatusCode == http.StatusPartialContent && given == "" && resp.ContentLength == d.end-d.offset:
		start = d.offset
	case resp.StatusCode == http.StatusPartialContent:
		if _, err := fmt.Sscanf(given, "bytes %d-%d/", &start, &last); err != nil || start < 0 || start > d.offset || last < d.offset {
			return fmt.Errorf("%s answered a request for byte %d with the range %.60q", d.repo.host, d.offset, given)
		}
	case resp.ContentLength >= 0 && resp.ContentLength != d.blob.Size:
		return fmt.Errorf("%s holds %d bytes where the manifest says %d", d.repo.host, resp.ContentLength, d.blob.Size)
	}
	if partial && resp.StatusCode == http.StatusOK || start < d.offset {
		d.repo.noRanges.Store(true)
		if d.rangeOnly {
			return ErrNoRanges
		}
	}
	if _, err := io.CopyN(io.Discard, resp.Body, d.offset-start); err != nil {
		return d.repo.linkError(err)
	}
	return nil
}
