package resolve

import (
	"cmp"
	"context"
	"errors"
	"sync"

	"go.podman.io/image/v5/docker/reference"

	"github.com/sheaf/sheaf/internal/image"
	"github.com/sheaf/sheaf/internal/image/registry"
	"github.com/sheaf/sheaf/internal/image/trust"
	"github.com/sheaf/sheaf/internal/image/trust/admitted"
	"github.com/sheaf/sheaf/internal/progress"
	"github.com/sheaf/sheaf/internal/transfer"
)

// ErrNothingToVerify says that an image would pass without any signature.
var ErrNothingToVerify = errors.New("nothing was verified, since no policy asks for a signature on it")

// Gate returns what an image must meet to enter the store: the policy for the
// place where it was found, and the user's signers.
func (r *Resolver) Gate(ctx context.Context, o *Opened) (trust.Gate, error) {
	bySigners, err := r.Signers.Requirements()
	if err != nil {
		return trust.Gate{}, err
	}
	policy, err := trust.LoadPolicy(r.Policy)
	if err != nil {
		return trust.Gate{}, err
	}
	cmp.Or(r.PolicyChecked, new(sync.Once)).Do(func() {
		for _, warning := range policy.Warnings() {
			progress.Warnf(ctx, "%s", warning)
		}
	})
	return policy.Gate(bySigners, o.origins...)
}

// Admit takes an image through its gate, once. It reads no layer.
func (r *Resolver) Admit(ctx context.Context, o *Opened) (admitted.Image, error) {
	if o.admitted.Image() != nil {
		return o.admitted, nil
	}
	gate, err := r.Gate(ctx, o)
	if err == nil {
		o.admitted, err = transfer.Admit(ctx, o.Image, o.Remote, gate)
	}
	return o.admitted, err
}

// RegistryGate is Gate for an image that has a name in a registry.
func (r *Resolver) RegistryGate(ctx context.Context, name reference.Named) (trust.Gate, error) {
	return r.Gate(ctx, &Opened{origins: []trust.Origin{trust.RegistryOrigin(name)}})
}

// Prove returns the signatures by which an image passes its gate. There is at
// least one. An image in the store is judged as if it lay where it came from.
func (r *Resolver) Prove(ctx context.Context, o *Opened) ([]trust.Proof, error) {
	if o.Store != nil {
		if err := o.recallOrigin(); err != nil {
			return nil, err
		}
	}
	gate, err := r.Gate(ctx, o)
	if err != nil {
		return nil, err
	}
	if !gate.DemandsSignature() {
		return nil, ErrNothingToVerify
	}
	if _, err := r.Admit(ctx, o); err != nil {
		return nil, err
	}
	return gate.Prove(ctx, o.Image)
}

// recallOrigin leaves an image without an origin unless it came from a registry
// or a file. The name that was asked for counts if it is of the same repository,
// since the store remembers only the last pull.
func (o *Opened) recallOrigin() error {
	ref := image.ParseRef(o.Origin)
	if ref.Transport.IsFile() {
		return o.cameFrom(ref.Transport, ref.Location)
	}
	if ref.Transport != image.Registry {
		return nil
	}
	name, err := registry.ParseName(ref.Location)
	if err != nil {
		return err
	}
	if asked, err := registry.ParseName(o.String()); err == nil && asked.Name() == name.Name() {
		name = asked
	}
	o.origins = []trust.Origin{trust.RegistryOrigin(name)}
	return nil
}
