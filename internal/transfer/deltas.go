package transfer

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"strings"

	"go.podman.io/image/v5/docker/reference"

	"github.com/sheaf/sheaf/internal/delta"
	"github.com/sheaf/sheaf/internal/image/registry"
	"github.com/sheaf/sheaf/internal/image/trust"
)

// OpenDelta reads the delta that a registry holds under a tag or digest. Its
// payloads are downloaded as it is applied. The policy judges its target as if
// that had the delta's name, by the signatures in the delta and beside it.
func OpenDelta(ctx context.Context, client *registry.Client, ref string, policy trust.Policy) (*delta.Delta, error) {
	remote, err := client.Open(ctx, ref)
	if err != nil {
		return nil, err
	}
	m, err := delta.ParseManifest(remote.Root.Raw)
	if err != nil {
		return nil, err
	}
	required, err := policy.Requirements(trust.RegistryOrigin(remote.Name))
	if err != nil {
		return nil, err
	}
	d, err := m.Load(ctx, remote)
	if err != nil {
		return nil, err
	}
	return d, authenticateAt(ctx, remote, d.Image, required)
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

func attachDelta(ctx context.Context, repo *registry.Repository, d *delta.Delta) (uploaded int64, err error) {
	if uploaded, err = upload(ctx, repo, d.Content, d.Blobs()); err != nil {
		return uploaded, err
	}
	return uploaded, repo.Attach(ctx, registry.NewManifest(d.Descriptor.MediaType, d.Raw))
}
