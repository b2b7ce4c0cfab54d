package staticdelta

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/sheaf/sheaf/internal/ostree/repo"
)

// ErrNoStart says that the commit to start from was not found.
var ErrNoStart = errors.New("the delta has no start")

// A Request says which static delta to make.
type Request struct {
	Options
	// From is To's parent if it is empty, unless Empty asks for a delta from nothing.
	From, To    string
	Empty       bool
	IfNotExists bool
}

// Make makes a static delta. The result has no size if it was left as it was.
func Make(ctx context.Context, r *repo.Repo, opts Request) (result Result, err error) {
	if result.To, err = r.Resolve(opts.To); err != nil {
		return result, err
	}
	if !opts.Empty {
		if result.From, err = r.Resolve(cmp.Or(opts.From, opts.To+"^")); err != nil {
			return result, fmt.Errorf("%w: %w", ErrNoStart, err)
		}
	}
	if deltas, err := r.Deltas(); opts.IfNotExists && (err != nil || slices.Contains(deltas, result.DeltaID)) {
		return result, err
	}
	return Generate(ctx, r, result.DeltaID, opts.Options)
}
