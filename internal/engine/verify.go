package engine

import (
	"context"
	"errors"
	"fmt"

	"github.com/opencontainers/go-digest"

	"github.com/sheaf/sheaf/internal/image"
	"github.com/sheaf/sheaf/internal/image/trust"
	"github.com/sheaf/sheaf/internal/resolve"
)

// Verified says by which signatures an image met what was demanded of it.
type Verified struct {
	Image   string        `json:"image"`
	Digest  digest.Digest `json:"digest"`
	InStore bool          `json:"in_store"`
	// Signatures has one entry for each requirement.
	Signatures []trust.Proof `json:"signatures"`
}

// Verify checks the signatures of an image, or of the one that a delta makes.
func (e *Engine) Verify(ctx context.Context, ref image.Ref, opts OpenOptions) (Verified, error) {
	r := e.resolver(ctx, opts, "")
	img, err := r.Open(ctx, ref, resolve.Anywhere)
	if other, ok := errors.AsType[*image.NotImageError](err); ok && other.IsDelta() {
		ref = r.Spelled(ctx, ref, resolve.Anywhere)
		d, err := r.ReadDelta(ctx, ref)
		if err != nil {
			return Verified{}, err
		}
		defer d.Close()
		return prove(ctx, r, ref, d.New)
	} else if err != nil {
		return Verified{}, err
	}
	defer img.Close()
	return prove(ctx, r, ref, img)
}

func prove(ctx context.Context, r *resolve.Resolver, ref image.Ref, img *resolve.Opened) (Verified, error) {
	proofs, err := r.Prove(ctx, img)
	if err != nil {
		return Verified{}, fmt.Errorf("%s: %w", ref, err)
	}
	result := Verified{ref.String(), img.Digest(), img.Store != nil, proofs}
	if img.Remote != nil {
		result.Image = img.Remote.Name.String()
	}
	return result, nil
}
