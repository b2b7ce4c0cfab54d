package resolve

import (
	"context"

	"go.podman.io/image/v5/docker/reference"

	"github.com/sheaf/sheaf/internal/image/trust"
	"github.com/sheaf/sheaf/internal/image/trust/admitted"
	"github.com/sheaf/sheaf/internal/transfer"
)

// Gate returns what an image must meet to enter the store: the policy for the
// place where it was found, and the user's key.
func (r *Resolver) Gate(o *Opened) (trust.Gate, error) {
	byKey, err := trust.RequireKey(r.VerifyKey)
	if err != nil {
		return trust.Gate{}, err
	}
	policy, err := trust.LoadPolicy(r.Policy)
	if err != nil {
		return trust.Gate{}, err
	}
	return policy.Gate(byKey, o.origins...)
}

// Admit takes an image through its gate, once. It reads no layer.
func (r *Resolver) Admit(ctx context.Context, o *Opened) (admitted.Image, error) {
	if o.admitted.Image() != nil {
		return o.admitted, nil
	}
	gate, err := r.Gate(o)
	if err == nil {
		o.admitted, err = transfer.Admit(ctx, o.Image, o.Remote, gate)
	}
	return o.admitted, err
}

// RegistryGate is Gate for an image that has a name in a registry.
func (r *Resolver) RegistryGate(name reference.Named) (trust.Gate, error) {
	return r.Gate(&Opened{origins: []trust.Origin{trust.RegistryOrigin(name)}})
}
