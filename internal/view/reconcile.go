package view

import (
	"context"
	"errors"
	"slices"

	"github.com/sheaf/sheaf/internal/progress"
	"github.com/sheaf/sheaf/internal/settings"
)

// Result is the state of the views after they were made to match.
type Result struct {
	// Unified is "disabled", "enabled" or "enabled-with-copy".
	Unified string   `json:"unified"`
	Images  int      `json:"images"`
	Views   []Change `json:"views"`
}

// Off is the result for a store that is not unified.
func Off() Result { return Result{Unified: settings.UnifiedDisabled.String(), Views: []Change{}} }

// On reports whether the store is unified.
func (r Result) On() bool { return r.Unified != settings.UnifiedDisabled.String() }

// Change is what happened in one view.
type Change struct {
	Name    Name `json:"name"`
	Added   int  `json:"added"`
	Removed int  `json:"removed"`
	// Copies says that the view cannot share extents with the pool.
	Copies bool    `json:"copies"`
	Unfit  []Unfit `json:"unfit,omitempty"`
}

// Unfit is an image that a view cannot express.
type Unfit struct {
	Image  string `json:"image"`
	Reason string `json:"reason"`
}

// Sync makes the views match the wanted images, if the store is unified. It
// looks only at what is missing or left over; Check finds damage. One image or
// view that fails does not hold up the others.
func (s *Set) Sync(ctx context.Context) (result Result, err error) {
	result = Off()
	err = s.whileOn(ctx, func(mark Mark, p *pass) error {
		p.probe(mark)
		result = p.reconcile(ctx, mark)
		return nil
	})
	return result, err
}

// Trim is the half of Sync that frees space: it adds nothing.
func (s *Set) Trim(ctx context.Context) error {
	return s.whileOn(ctx, func(_ Mark, p *pass) error {
		p.retain(ctx)
		return nil
	})
}

// whileOn visits the views that the store keeps, unless it is not unified.
func (s *Set) whileOn(ctx context.Context, fn func(Mark, *pass) error) error {
	// A unify that is under way holds the lock, and may have listed the images
	// before our caller changed them. So even the mark is read under the lock.
	return s.locked(ctx, func() error {
		mark, err := ReadMark(s.Store)
		if err != nil || !mark.On() {
			return err
		}
		return s.visit(ctx, mark.Views, func(p *pass) error { return fn(mark, p) })
	})
}

// Unify builds the views that mark names, and then records it. So a failure
// leaves the store marked as it was. Views that are no longer chosen are emptied.
func (s *Set) Unify(ctx context.Context, mark Mark) (result Result, err error) {
	err = s.locked(ctx, func() error {
		old, err := ReadMark(s.Store)
		if err != nil && !errors.Is(err, ErrBadMark) {
			return err
		}
		err = s.visit(ctx, mark.Views, func(p *pass) error {
			if len(p.members) < len(mark.Views) {
				return nil // visit tells why
			}
			p.probe(mark)
			if err := p.admitCopies(ctx); err != nil {
				return err
			}
			result = p.reconcile(ctx, mark)
			return nil
		})
		if err != nil {
			return err
		}
		if err := mark.write(s.Store); err != nil {
			return err
		}
		dropped := slices.DeleteFunc(old.Views, func(n Name) bool { return slices.Contains(mark.Views, n) })
		err = s.visit(ctx, dropped, func(p *pass) error {
			p.wanted = nil
			p.retain(ctx)
			for _, m := range p.members {
				progress.Infof(ctx, "removed %s from the %s view, which is no longer kept", progress.Count(m.Removed, "image"), m.Name)
			}
			return nil
		})
		if err != nil {
			progress.Warnf(ctx, "a view that is no longer kept still holds images: %v", err)
		}
		return nil
	})
	return result, err
}

func (p *pass) reconcile(ctx context.Context, mark Mark) Result {
	p.eachImage(ctx, func(m *member, img *Image) error {
		if m.frozen {
			return nil
		}
		built, err := m.Add(ctx, img)
		if built && err == nil {
			m.Added++
		}
		return err
	})
	p.retain(ctx)
	result := Result{Unified: mark.Unified.String(), Images: len(p.wanted)}
	for _, m := range p.members {
		result.Views = append(result.Views, m.Change)
	}
	return result
}

// retainSpace is room for a view to rewrite its lists.
const retainSpace = 256 << 10

func (p *pass) retain(ctx context.Context) {
	if p.err != nil || ctx.Err() != nil {
		return // the views may hold the last good copy of an unreadable image
	}
	wanted := make([]*Image, len(p.wanted))
	for i, img := range p.wanted {
		wanted[i] = Load(ctx, p.store, img)
	}
	for _, m := range p.members {
		m.fail(nil, p.store.WithBallast(retainSpace, func() error {
			removed, err := m.Retain(ctx, wanted)
			m.Removed += removed
			return err
		}))
	}
}
