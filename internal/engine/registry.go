package engine

import (
	"cmp"
	"context"

	"github.com/sheaf/sheaf/internal/image"
	"github.com/sheaf/sheaf/internal/image/registry"
	"github.com/sheaf/sheaf/internal/image/trust"
	"github.com/sheaf/sheaf/internal/transfer"
)

// registryClient returns a client for one command. Close it after use.
func (e *Engine) registryClient(opts OpenOptions) *registry.Client {
	opts.Registry.LimitRate = cmp.Or(opts.Registry.LimitRate, int64(e.Settings.LimitRate))
	return registry.NewClient(opts.Registry)
}

// inRegistry reports whether the source of a pull, or the destination of a
// push, is a registry. There a bare name is one, unless it is a path.
func inRegistry(text string) bool {
	transport := image.ParseRef(text).Transport
	return transport == image.Registry || transport == image.NoTransport && !isPath(text)
}

// openFromRegistry reads an image in place, with its signatures, if the policy
// allows it.
func (e *Engine) openFromRegistry(ctx context.Context, ref image.Ref, opts OpenOptions) (*image.Image, error) {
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
