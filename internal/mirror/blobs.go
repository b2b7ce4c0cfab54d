package mirror

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"strconv"
	"time"

	"github.com/opencontainers/go-digest"
	v1 "github.com/opencontainers/image-spec/specs-go/v1"
	"go.podman.io/image/v5/docker/reference"

	"github.com/sheaf/sheaf/internal/image"
	"github.com/sheaf/sheaf/internal/image/registry"
)

// A wanted is a blob that is known to be in a repository.
type wanted struct {
	v1.Descriptor
	repository reference.Named
	// update, if not nil, is that of the image which has the blob as a layer.
	update *update
}

func (m *Mirror) serveBlob(ctx context.Context, r *request, args []string) error {
	blob, manifest, err := m.describeBlob(ctx, r, args[0])
	if err != nil {
		return orUnknown(err, "BLOB_UNKNOWN")
	}
	header := r.w.Header()
	header.Set(digestHeader, string(blob.Digest))
	header.Set("Etag", `"`+string(blob.Digest)+`"`)
	header.Set("Content-Type", "application/octet-stream")
	header.Set("Accept-Ranges", "bytes")
	if r.Method == http.MethodHead {
		header.Set("Content-Length", strconv.FormatInt(blob.Size, 10))
		return nil
	}
	d, err := newResponse(r, blob.Size)
	if err != nil {
		return err
	}
	// The work starts with the first layer, not with the manifest or the config,
	// which clients also fetch when they only check for an update.
	if manifest != nil && manifest.isImage && blob.Digest != manifest.parts[0].Digest {
		// sheaf chooses its own route, and may hold the locks of this very store.
		blob.update = m.updateOf(manifest, blob.Digest, r.UserAgent() == registry.UserAgent)
	}
	if file := m.ready(ctx, blob.Descriptor); file != nil {
		defer file.Close()
		m.metrics.served.Add(d.end - d.start)
		http.ServeContent(r.w, r.Request, "", time.Time{}, file)
		return nil
	}
	err = m.deliver(ctx, d, blob, r.Header.Get("Range") != "")
	m.metrics.served.Add(d.next - d.start)
	if err != nil && d.begun {
		return fmt.Errorf("%w: %w", errBegun, err)
	}
	return orUnknown(err, "BLOB_UNKNOWN")
}

// describeBlob finds a blob's size, and the manifest that has it if one is known.
// That proves that it belongs to the repository, which the cache cannot tell.
func (m *Mirror) describeBlob(ctx context.Context, r *request, text string) (wanted, *servedManifest, error) {
	blob := wanted{repository: r.name}
	var err error
	if blob.Digest, err = parseDigest(text); err != nil {
		return blob, nil, err
	}
	manifest, desc := m.served.find(r.name, blob.Digest)
	if manifest == nil || image.IsIndex(manifest.Raw) || !r.trusted {
		desc.Size, err = ask(ctx, m, r,
			func(ctx context.Context) (int64, error) { return r.upstream.Stat(ctx, blob.Digest) },
			func(held heldRepository) (int64, bool) {
				if found, ok := held.imageWith(blob.Digest); ok {
					m.served.add(r.name, "", found)
				}
				manifest, desc = m.served.find(r.name, blob.Digest)
				return desc.Size, manifest != nil
			})
	}
	blob.Size = desc.Size
	if err == nil && blob.Digest.Algorithm() != digest.SHA256 {
		err = &refusal{http.StatusNotFound, "BLOB_UNKNOWN", "the mirror serves only blobs with a SHA-256 digest"}
	}
	return blob, manifest, err
}

// deliver sends a blob that is not ready. With needsFile, even a host's mirror
// downloads it to a file, since more requests for its parts will follow.
func (m *Mirror) deliver(ctx context.Context, d *delivery, blob wanted, needsFile bool) error {
	f := m.fillOf(blob, needsFile)
	defer m.release(f)
	err := d.follow(ctx, f, func(offset, length int64) (io.ReadCloser, error) {
		repo, err := m.upstreams.to(blob.repository, false)
		if err != nil {
			return nil, err
		}
		return repo.Range(ctx, blob.Descriptor, offset, length)
	})
	if !errors.Is(err, errNoFile) {
		return err
	}
	stream, err := m.openUpstream(ctx, blob)
	if err != nil {
		return err
	}
	defer stream.Close()
	if _, err := io.CopyN(io.Discard, stream, d.start); err != nil {
		return err
	}
	return d.finish(stream)
}

// openUpstream opens the upstream's blob, verified as it is read.
func (m *Mirror) openUpstream(ctx context.Context, blob wanted) (io.ReadCloser, error) {
	repo, err := m.upstreams.to(blob.repository, false)
	if err != nil {
		return nil, err
	}
	stream, err := repo.BlobFrom(ctx, blob.Descriptor, 0)
	if err != nil {
		return nil, err
	}
	return image.ReadCloser(image.VerifyBlob(stream, blob.Descriptor), stream), nil
}
