package view

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"sync"

	"github.com/sheaf/sheaf/internal/store"
)

// Standing is a View that holds some images even while the store is not unified.
type Standing interface {
	// CheckRecorded is Check, but an image that was never added is not missing.
	CheckRecorded(ctx context.Context, img *Image) error
}

// Check reads all that the views have of the wanted images, and changes nothing.
// It leaves out images that the store itself cannot read, which its own check reports.
func (s *Set) Check(ctx context.Context) (problems []store.Problem, err error) {
	var mu sync.Mutex
	err = s.inspect(ctx, func(mark Mark, p *pass) error {
		p.err = nil
		p.eachDamaged(ctx, mark, func(m *member, img *Image, damage error) error {
			mu.Lock()
			defer mu.Unlock()
			problems = append(problems, store.NewProblem(string(m.Name), string(img.Digest()), fmt.Errorf("%s view: %w", m.Name, damage), img.String()))
			return nil
		})
		return nil
	})
	slices.SortStableFunc(problems, func(a, b store.Problem) int { return strings.Compare(a.Kind, b.Kind) })
	return problems, err
}

// Repair rebuilds from the pool what Check finds missing or damaged.
func (s *Set) Repair(ctx context.Context) error {
	return s.inspect(ctx, func(mark Mark, p *pass) error {
		p.probe(mark)
		p.eachDamaged(ctx, mark, func(m *member, img *Image, _ error) error {
			if m.frozen {
				return nil
			}
			return m.Repair(ctx, img)
		})
		if mark.On() {
			p.reconcile(ctx, mark)
		}
		return nil
	})
}

// inspect visits the views that the store keeps. One that is not unified has
// only what mounts and hosts made, and may be read-only, with no lock to take.
func (s *Set) inspect(ctx context.Context, fn func(Mark, *pass) error) error {
	mark, err := ReadMark(s.Store)
	if err != nil {
		return err
	}
	if mark.On() {
		return s.whileOn(ctx, fn)
	}
	return s.visit(ctx, []Name{Composefs}, func(p *pass) error { return fn(mark, p) })
}

func (p *pass) eachDamaged(ctx context.Context, mark Mark, fn func(m *member, img *Image, damage error) error) {
	p.eachImage(ctx, func(m *member, img *Image) error {
		var damage error
		if mark.On() {
			damage = m.Check(ctx, img)
		} else if standing, ok := m.View.(Standing); ok {
			damage = standing.CheckRecorded(ctx, img)
		}
		if damage == nil || errors.Is(damage, ErrUnfit) || ctx.Err() != nil {
			return nil
		}
		if _, err := img.Entries(); err != nil {
			return nil //nolint:nilerr // the pool is at fault, not the view
		}
		return fn(m, img, damage)
	})
}
