package engine

import (
	"cmp"
	"fmt"
	"os"
	"path/filepath"

	"go.podman.io/image/v5/docker/reference"

	"github.com/sheaf/sheaf/internal/image"
	"github.com/sheaf/sheaf/internal/image/registry"
	"github.com/sheaf/sheaf/internal/image/trust"
	"github.com/sheaf/sheaf/internal/view/podman"
)

// localRequirements returns what the policy demands of an image that is not in
// a registry.
func localRequirements(text string, opts OpenOptions) (trust.Requirements, error) {
	policy, err := trust.LoadPolicy(opts.Policy)
	if err != nil {
		return nil, err
	}
	ref := image.ParseRef(text)
	switch ref.Transport {
	case image.NoTransport:
		ref = fileRef(text)
	case image.ContainersStorage:
		loc, name, err := podman.ParseRef(ref.Location)
		if err != nil {
			return nil, err
		}
		return policy.Requirements(storageOrigin(loc, name))
	}
	origin, err := trust.PathOrigin(string(ref.Transport), ref.Location)
	if err != nil {
		return nil, fmt.Errorf("apply policy: %w", err)
	}
	return policy.Requirements(origin)
}

// checkLocalPolicy applies the policy to an image that was read from text.
func checkLocalPolicy(img *image.Image, text string, opts OpenOptions) error {
	required, err := localRequirements(text, opts)
	if err != nil {
		return err
	}
	return required.Verify(img)
}

// storageOrigin takes podman's default root where a reference names none.
func storageOrigin(loc podman.Location, text string) trust.Origin {
	root := "/var/lib/containers/storage"
	if os.Geteuid() != 0 {
		root = filepath.Join(cmp.Or(os.Getenv("XDG_DATA_HOME"), filepath.Join(os.Getenv("HOME"), ".local/share")), "containers/storage")
	}
	var name reference.Named
	if parsed, err := registry.ParseName(text); err == nil {
		name = parsed
	}
	return trust.StorageOrigin(filepath.Clean(cmp.Or(loc.Root, root)), name)
}
