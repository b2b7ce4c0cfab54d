package resolve

import (
	"context"

	"github.com/sheaf/sheaf/internal/image"
	"github.com/sheaf/sheaf/internal/transfer"
)

// ReadWhole opens an image or an index with all that hangs on it. place is
// InRegistry or InFile. As with Read, the policy applies to one in a registry.
func (r *Resolver) ReadWhole(ctx context.Context, ref image.Ref, place Place) (w *transfer.Whole, err error) {
	if place == InRegistry {
		w, err = r.wholeInRegistry(ctx, ref)
	} else {
		w, err = transfer.OpenWhole(ctx, ref, r.Platform, r.Scratch)
	}
	if err != nil {
		return nil, r.failed(ref, err)
	}
	return w, nil
}

func (r *Resolver) wholeInRegistry(ctx context.Context, ref image.Ref) (*transfer.Whole, error) {
	o := &Opened{}
	if err := r.findRemote(ctx, ref, o); err != nil {
		return nil, err
	}
	gate, err := r.Gate(ctx, o)
	if err != nil {
		return nil, err
	}
	return transfer.ReadWhole(ctx, o.Remote, r.Platform, gate, r.Scratch)
}

// String names a place in messages and in JSON.
func (p Place) String() string {
	return [...]string{"", "store", "file", "registry", "podman storage", "ostree repository"}[p]
}
