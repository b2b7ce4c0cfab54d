package engine

import (
	"cmp"
	"context"
	"fmt"
	"os"
	"path/filepath"
	"strings"

	"go.podman.io/image/v5/docker/reference"

	"github.com/sheaf/sheaf/internal/image"
	"github.com/sheaf/sheaf/internal/image/registry"
	"github.com/sheaf/sheaf/internal/image/trust"
	"github.com/sheaf/sheaf/internal/transfer"
)

func init() { transports[image.Registry] = openFromRegistry }

// registryClient returns a client for one command. Close it after use.
func (e *Engine) registryClient(opts OpenOptions) *registry.Client {
	opts.Registry.LimitRate = cmp.Or(opts.Registry.LimitRate, int64(e.Settings.LimitRate))
	return registry.NewClient(opts.Registry)
}

// inRegistry reports whether the source of a pull, or the destination of a
// push, is a registry. There a bare name is one, unless it is a path.
func inRegistry(text string) bool {
	transport := image.ParseRef(text).Transport
	return transport == image.Registry || transport == image.NoTransport && !IsPath(text)
}

// openFromRegistry reads an image in place, with its signatures, if the policy
// allows it.
func openFromRegistry(ctx context.Context, e *Engine, ref image.Ref, opts OpenOptions) (*image.Image, error) {
	client := e.registryClient(opts)
	img, required, err := openRemote(ctx, client, ref.String(), opts, nil)
	if err == nil {
		err = transfer.Authenticate(ctx, img, required)
	}
	if err != nil {
		_ = client.Close()
		return nil, err
	}
	img.OnClose(client)
	return img, nil
}

// openRemote reads an image's manifest and config, from held if that has them,
// and returns what the policy demands of it.
func openRemote(ctx context.Context, client *registry.Client, text string, opts OpenOptions, held image.Source) (*image.Image, trust.Requirements, error) {
	policy, err := trust.LoadPolicy(opts.Policy)
	if err != nil {
		return nil, nil, err
	}
	remote, err := client.Open(ctx, text)
	if err != nil {
		return nil, nil, err
	}
	required, err := policy.Requirements(trust.RegistryOrigin(remote.Name))
	if err != nil {
		return nil, nil, err
	}
	img, err := remote.Image(ctx, opts.Platform, held)
	return img, required, err
}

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
		return policy.Requirements(storageOrigin(ref.Location))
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

// storageOrigin reads [DRIVER@ROOT+RUNROOT:OPTIONS]NAME, of which only NAME is
// required. Without a root, it takes podman's default.
func storageOrigin(location string) trust.Origin {
	root := "/var/lib/containers/storage"
	if os.Geteuid() != 0 {
		root = filepath.Join(cmp.Or(os.Getenv("XDG_DATA_HOME"), filepath.Join(os.Getenv("HOME"), ".local/share")), "containers/storage")
	}
	if spec, rest, found := strings.Cut(location, "]"); found && strings.HasPrefix(spec, "[") {
		spec = spec[1:strings.IndexAny(spec+"+", "+:")]
		root, location = filepath.Clean(spec[strings.IndexByte(spec, '@')+1:]), rest
	}
	var name reference.Named
	if parsed, err := registry.ParseName(location); err == nil {
		name = parsed
	}
	return trust.StorageOrigin(root, name)
}
