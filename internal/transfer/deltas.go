package transfer

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"slices"
	"strings"

	"github.com/opencontainers/go-digest"
	v1 "github.com/opencontainers/image-spec/specs-go/v1"
	"go.podman.io/image/v5/docker/reference"

	"github.com/sheaf/sheaf/internal/delta"
	"github.com/sheaf/sheaf/internal/download"
	"github.com/sheaf/sheaf/internal/image"
	"github.com/sheaf/sheaf/internal/image/registry"
	"github.com/sheaf/sheaf/internal/store"
)

// OpenDelta reads the delta that remote names. Its payloads are downloaded as it
// is applied.
func OpenDelta(ctx context.Context, remote *registry.Remote, scratch image.Scratch) (*delta.Delta, error) {
	m, err := delta.ParseManifest(remote.Root.Raw)
	if err != nil {
		return nil, err
	}
	return m.Load(ctx, remote.Checked(scratch))
}

// QueuePayloads makes d, which lies in remote, take what the store lacks from
// downloads that a later run can resume. Close the queue after d has been applied.
func QueuePayloads(ctx context.Context, s *store.Store, d *delta.Delta, remote *registry.Remote) *download.Queue {
	layers, loose := s.Missing(d.Image)
	queue := s.Payloads().Queue(ctx, "1 delta", remote.Source(), d.Payloads(func(blob digest.Digest) bool {
		return slices.ContainsFunc(layers, func(l image.Layer) bool { return l.Digest == blob }) ||
			slices.ContainsFunc(loose, func(l v1.Descriptor) bool { return l.Digest == blob })
	}))
	queue.Start()
	d.Content = queue
	return queue
}

// PushDelta writes d to a registry as a referrer of its target, where a pull
// of that image will find it, and under dest's tag if it spells one out. A
// delta never takes a tag from an image: devices follow those.
func PushDelta(ctx context.Context, client *registry.Client, d *delta.Delta, dest string) (Pushed, error) {
	repo, name, err := client.Destination(dest)
	if err != nil {
		return Pushed{}, err
	}
	own := d.Descriptor.Digest
	result := Pushed{Destination: name.Name() + "@" + own.String(), Digest: own}
	tag, err := deltaTag(ctx, repo, name, dest, d)
	if err != nil {
		return result, err
	}
	if result.Uploaded, err = attachDelta(ctx, repo, d); err != nil || tag == "" {
		return result, err
	}
	result.Destination = name.String()
	return result, repo.PutManifest(ctx, tag, registry.NewManifest(d.Descriptor.MediaType, d.Raw))
}

// deltaTag returns the tag that d is to get, or "" if dest names only the
// repository, the delta's own digest, or its target.
func deltaTag(ctx context.Context, repo *registry.Repository, name reference.Named, dest string, d *delta.Delta) (string, error) {
	tagged, ok := name.(reference.Tagged)
	if !ok {
		if checkPinned(name, d.Target) == nil {
			return "", nil
		}
		return "", checkPinned(name, d.Descriptor.Digest)
	}
	if !strings.HasSuffix(dest, ":"+tagged.Tag()) {
		return "", nil
	}
	there, err := repo.Manifest(ctx, tagged.Tag())
	switch {
	case errors.Is(err, fs.ErrNotExist):
		return tagged.Tag(), nil
	case err != nil || there.Digest == d.Target:
		return "", err
	}
	if _, err := delta.ParseManifest(there.Raw); err != nil {
		return "", fmt.Errorf("%s is neither a delta nor this delta's target, and would be replaced; choose another tag, or give only the repository", name)
	}
	return tagged.Tag(), nil
}

func attachDelta(ctx context.Context, repo *registry.Repository, d *delta.Delta) (int64, error) {
	return attachArtifact(ctx, repo, registry.NewManifest(d.Descriptor.MediaType, d.Raw), d.Content, d.Blobs())
}

// attachArtifact uploads those of a referrer's blobs that repo lacks, attaches it
// to its subject, and returns the bytes uploaded.
func attachArtifact(ctx context.Context, repo *registry.Repository, m registry.Manifest, src image.BlobSource, blobs []v1.Descriptor) (int64, error) {
	uploaded, err := (&Whole{blobs: src, parts: []part{{Manifest: m, blobs: blobs}}}).putBlobs(ctx, repo)
	if err != nil {
		return uploaded, err
	}
	return uploaded, repo.Attach(ctx, m)
}
