package engine

import (
	"context"
	"errors"
	"fmt"

	"github.com/sheaf/sheaf/internal/image"
	"github.com/sheaf/sheaf/internal/store"
)

// Checked is the result of Fsck.
type Checked struct {
	Images  int `json:"images"`
	Layers  int `json:"layers"`
	Blobs   int `json:"blobs"`
	Objects int `json:"objects"`
	// Problems are what is wrong now, and Repaired what was until this run.
	Problems []store.Problem `json:"problems"`
	Repaired []store.Problem `json:"repaired"`
}

// Fsck checks the store, and with repair mends what it can.
func (e *Engine) Fsck(ctx context.Context, repair bool, opts OpenOptions) (Checked, error) {
	result := Checked{Problems: []store.Problem{}, Repaired: []store.Problem{}}
	st, err := e.ExistingStore(ctx)
	if err != nil {
		return result, err
	}
	if st == nil {
		return result, fmt.Errorf("check %s: there is %w there", e.StoreDir, store.ErrNoStore)
	}
	report, err := st.Fsck(ctx)
	if err == nil && repair && len(report.Problems) > 0 {
		found := report.Problems
		opts.Scratch = st.Scratch()
		if err = st.Repair(ctx, report, e.refetch(opts)); err == nil {
			report, err = st.Fsck(ctx)
		}
		if err == nil {
			result.Repaired = append(result.Repaired, gone(found, report.Problems)...)
		}
	}
	if err != nil {
		return result, fmt.Errorf("check %s: %w", st.Dir(), err)
	}
	result.Images, result.Layers, result.Blobs, result.Objects = report.Images, report.Layers, report.Blobs, report.Objects
	result.Problems = append(result.Problems, report.Problems...)
	return result, nil
}

// gone lists the problems of before that are not in after.
func gone(before, after []store.Problem) (solved []store.Problem) {
	left := map[[2]string]bool{}
	for _, p := range after {
		left[[2]string{p.Kind, p.Subject}] = true
	}
	for _, p := range before {
		if !left[[2]string{p.Kind, p.Subject}] {
			solved = append(solved, p)
		}
	}
	return solved
}

func (e *Engine) refetch(opts OpenOptions) store.Refetch {
	return func(ctx context.Context, r store.Record) (*image.Image, error) {
		if r.Origin() == "" {
			return nil, errors.New("the store does not know where it came from; pull or load it again")
		}
		opts := opts
		if r.Descriptor.Platform != nil {
			opts.Platform = image.PlatformOf(*r.Descriptor.Platform)
		}
		return e.OpenImage(ctx, r.Origin(), opts)
	}
}
