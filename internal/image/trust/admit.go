package trust

import (
	"context"
	"errors"
	"slices"

	"github.com/sheaf/sheaf/internal/image"
	"github.com/sheaf/sheaf/internal/image/trust/admitted"
	"github.com/sheaf/sheaf/internal/image/trust/internal/grant"
)

// A Gate is all that one image must meet to enter a store. The zero Gate admits nothing.
type Gate struct {
	required Requirements
	judged   bool
}

// Gate joins what the policy demands of each of an image's origins with what
// the user demands besides. It fails if no image from there can pass.
func (p Policy) Gate(besides Requirements, origins ...Origin) (Gate, error) {
	g := Gate{slices.Clone(besides), true}
	for _, origin := range origins {
		required, err := p.Requirements(origin)
		if err != nil {
			return Gate{}, refusal{err}
		}
		g.required = append(g.required, required...)
	}
	return g, nil
}

// DemandsSignature reports whether passing the gate proves a signature.
func (g Gate) DemandsSignature() bool { return len(g.required) > 0 }

// Admit checks img's signatures, and returns it in the form that a store accepts.
func (g Gate) Admit(ctx context.Context, img *image.Image) (admitted.Image, error) {
	if !g.judged {
		return admitted.Image{}, errors.New("no policy was applied to the image")
	}
	if err := g.required.Verify(ctx, img); err != nil {
		return admitted.Image{}, refusal{err}
	}
	return grant.New(img), nil
}

// Prove returns the signatures by which img passes the gate.
func (g Gate) Prove(ctx context.Context, img *image.Image) ([]Proof, error) {
	return g.required.Prove(ctx, img)
}

// BuiltHere admits an image that this process has just built. It comes from
// nowhere that a policy could name.
func BuiltHere(img *image.Image) admitted.Image { return grant.New(img) }

// A refusal matches admitted.ErrRefused, and reads as its cause.
type refusal struct{ error }

func (r refusal) Unwrap() []error { return []error{r.error, admitted.ErrRefused} }
