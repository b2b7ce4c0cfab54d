package view

import (
	"context"
	"errors"
	"slices"
	"strings"
	"sync"

	"github.com/sheaf/sheaf/internal/store"
)

// Check reads all that the views have of the wanted images, and changes nothing.
// It leaves out images that the store itself cannot read, which its own check reports.
func (s *Set) Check(ctx context.Context) (problems []store.Problem, err error) {
	// A store that is not unified may be read-only, and so have no lock to take.
	if mark, err := ReadMark(s.Store); err != nil || !mark.On() {
		return nil, err
	}
	var mu sync.Mutex
	err = s.whileOn(ctx, func(_ Mark, p *pass) error {
		p.eachDamaged(ctx, func(m *member, img *Image, damage error) error {
			mu.Lock()
			defer mu.Unlock()
			problems = append(problems, store.Problem{
				Kind: string(m.Name), Subject: string(img.Digest()), Detail: damage.Error(), Images: []string{img.String()},
			})
			return nil
		})
		return nil
	})
	slices.SortStableFunc(problems, func(a, b store.Problem) int { return strings.Compare(a.Kind, b.Kind) })
	return problems, err
}

// Repair rebuilds from the pool what Check finds missing or damaged.
func (s *Set) Repair(ctx context.Context) error {
	return s.whileOn(ctx, func(mark Mark, p *pass) error {
		p.probe(mark)
		p.eachDamaged(ctx, func(m *member, img *Image, _ error) error {
			if m.frozen {
				return nil
			}
			return m.Repair(ctx, img)
		})
		p.reconcile(ctx, mark)
		return nil
	})
}

func (p *pass) eachDamaged(ctx context.Context, fn func(m *member, img *Image, damage error) error) {
	p.eachImage(ctx, func(m *member, img *Image) error {
		damage := m.Check(ctx, img)
		if damage == nil || errors.Is(damage, ErrUnfit) || ctx.Err() != nil {
			return nil
		}
		if _, err := img.Entries(); err != nil {
			return nil //nolint:nilerr // the pool is at fault, not the view
		}
		return fn(m, img, damage)
	})
}
