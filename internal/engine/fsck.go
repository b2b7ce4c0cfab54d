package engine

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/sheaf/sheaf/internal/image"
	"github.com/sheaf/sheaf/internal/progress"
	"github.com/sheaf/sheaf/internal/resolve"
	"github.com/sheaf/sheaf/internal/store"
	"github.com/sheaf/sheaf/internal/view"
)

// Checked is the result of Fsck.
type Checked struct {
	Images  int `json:"images"`
	Layers  int `json:"layers"`
	Blobs   int `json:"blobs"`
	Objects int `json:"objects"`
	Parses  int `json:"parses"`
	// Views were checked too. There are none unless the store is unified.
	Views []view.Name `json:"views"`
	// Problems are what is wrong now, and Repaired what was until this run.
	Problems []store.Problem `json:"problems"`
	Repaired []store.Problem `json:"repaired"`
}

// Denied reports whether all that is wrong is that this user may not read something.
func (c Checked) Denied() bool {
	return len(c.Problems) > 0 && !slices.ContainsFunc(c.Problems, func(p store.Problem) bool { return !p.Denied })
}

// Fsck checks the store and its views, and with repair mends what it can.
func (e *Engine) Fsck(ctx context.Context, repair bool, opts OpenOptions) (Checked, error) {
	result := Checked{Views: []view.Name{}, Problems: []store.Problem{}, Repaired: []store.Problem{}}
	open := e.ExistingStore
	if repair {
		open = e.storeToChange
	}
	st, err := open(ctx)
	if err != nil {
		return result, err
	}
	if st == nil {
		return result, fmt.Errorf("check %s: there is %w there", e.StoreDir, store.ErrNoStore)
	}
	report, problems, err := e.check(ctx, st)
	if err == nil && repair && len(problems) > 0 {
		found := problems
		if err = e.repair(ctx, st, report, opts); err == nil {
			report, problems, err = e.check(ctx, st)
		}
		result.Repaired = append(result.Repaired, gone(found, problems)...)
	}
	if err != nil {
		return Checked{}, fmt.Errorf("check %s: %w", st.Dir(), err)
	}
	if mark, err := view.ReadMark(st); err == nil && mark.On() {
		result.Views = mark.Views
	}
	result.Images, result.Layers, result.Blobs, result.Objects = report.Images, report.Layers, report.Blobs, report.Objects
	result.Parses, result.Problems = report.Parses, append(result.Problems, problems...)
	return result, nil
}

// check returns the store's report, and the problems of both store and views.
func (e *Engine) check(ctx context.Context, st *store.Store) (*store.Report, []store.Problem, error) {
	report, err := st.Fsck(ctx)
	if err != nil {
		return nil, nil, err
	}
	problems, err := e.views(st).Check(ctx)
	if err != nil {
		problems = append(problems, store.NewProblem("views", st.Dir(), err))
	}
	return report, slices.Concat(report.Problems, problems, checkVMs(ctx, st, false)), context.Cause(ctx)
}

// repair mends the pool first, since the views are rebuilt from it.
func (e *Engine) repair(ctx context.Context, st *store.Store, report *store.Report, opts OpenOptions) error {
	home, err := homeRegistry(st, opts)
	if err != nil {
		return err
	}
	if err := st.Repair(ctx, report, e.refetch(opts, home)); err != nil {
		return err
	}
	if err := e.views(st).Repair(ctx); err != nil && ctx.Err() == nil {
		progress.Warnf(ctx, "cannot repair: %v", err)
	}
	checkVMs(ctx, st, true)
	return context.Cause(ctx)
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

// ErrWhoseLogin says that one password was given, and the images come from several registries.
var ErrWhoseLogin = errors.New("the login could be meant for either registry")

// homeRegistry returns the registry that a password in opts is meant for: the one
// from which the named images came.
func homeRegistry(st *store.Store, opts OpenOptions) (home string, err error) {
	records, err := st.Records()
	for _, r := range records {
		from := registryOf(r.Origin())
		if opts.Registry.Credentials == "" || len(r.Names) == 0 || from == "" {
			continue
		}
		if home != "" && from != home {
			return "", fmt.Errorf("%w: %s or %s", ErrWhoseLogin, home, from)
		}
		home = from
	}
	return home, err
}

func (e *Engine) refetch(opts OpenOptions, home string) store.Refetch {
	return func(ctx context.Context, r store.Record) (*image.Image, error) {
		if r.Origin() == "" {
			return nil, errors.New("the store does not know where it came from; pull or load it again")
		}
		opts := opts
		if home == "" || registryOf(r.Origin()) != home {
			opts.Registry.Credentials = ""
		}
		if r.Descriptor.Platform != nil {
			opts.Platform = image.PlatformOf(*r.Descriptor.Platform)
		}
		origin, err := e.resolver(ctx, opts, "").Read(ctx, image.ParseRef(r.Origin()), resolve.File)
		if err != nil {
			return nil, err
		}
		return origin.Image, nil
	}
}
