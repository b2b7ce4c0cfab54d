package view

import (
	"context"
	"slices"

	"github.com/sheaf/sheaf/internal/store"
)

// TurnOff empties the named views, and then marks the store as not unified. So a
// failure leaves it unified, and Sync fills the views again. A view that boot
// entries can name keeps the booted images.
func (s *Set) TurnOff(ctx context.Context, names []Name, booted []store.Pin) (result Result, err error) {
	result = Off()
	err = s.locked(ctx, func() error {
		err := s.visit(ctx, names, func(p *pass) error {
			for _, m := range p.members {
				alone := &pass{store: p.store, members: []*member{m}, err: p.err}
				for _, img := range p.wanted {
					_, bootable := m.View.(Bootable)
					if bootable && slices.ContainsFunc(booted, func(pin store.Pin) bool { return pin.Manifest == img.Digest() }) {
						alone.wanted = append(alone.wanted, img)
					}
				}
				alone.retain(ctx)
				result.Views = append(result.Views, m.Change)
			}
			return nil
		})
		if err != nil {
			return err
		}
		return Mark{Views: []Name{}}.write(s.Store)
	})
	return result, err
}
