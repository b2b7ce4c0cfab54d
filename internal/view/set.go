package view

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"sync"

	"github.com/opencontainers/go-digest"

	"github.com/sheaf/sheaf/internal/image"
	"github.com/sheaf/sheaf/internal/store"
	"github.com/sheaf/sheaf/internal/tree"
)

// Set is the views of one store.
type Set struct {
	Store *store.Store
	// Open makes a view.
	Open func(Name) (View, error)
	// Wanted lists the images that the views should show, under the names that
	// they should have there. It is called under the views' lock.
	Wanted func(ctx context.Context) ([]store.Record, error)
}

// member is an open view, and what has happened to it in one pass.
type member struct {
	View
	Change
	err error // its first failure
	// frozen says that nothing may be added, because that would take copies.
	frozen bool
}

// fail notes an error, which stops neither other images nor other views.
func (m *member) fail(img *Image, err error) {
	if m.err != nil || err == nil {
		return
	}
	if m.err = fmt.Errorf("%s view: %w", m.Name, err); img != nil {
		m.err = fmt.Errorf("%s view of %s: %w", m.Name, img, err)
	}
}

// pass is one visit to the views, under their lock.
type pass struct {
	store   *store.Store
	members []*member
	wanted  []*image.Image
	err     error // of the first view or image that could not be opened
}

// locked runs fn while no other process works on the views.
func (s *Set) locked(ctx context.Context, fn func() error) error {
	lock, err := s.Store.LockKeys(ctx, "the views", "views")
	if err != nil {
		return err
	}
	defer lock.Unlock()
	return fn()
}

// visit opens views and the wanted images for fn, and returns the first failure.
func (s *Set) visit(ctx context.Context, names []Name, fn func(*pass) error) error {
	records, err := s.Wanted(ctx)
	if err != nil {
		return err
	}
	p := &pass{store: s.Store}
	for _, r := range records {
		img, err := s.Store.Load(ctx, r)
		if err != nil {
			p.err = cmp.Or(p.err, err)
			continue
		}
		p.wanted = append(p.wanted, img)
	}
	var unopened error
	for _, name := range names {
		v, err := s.Open(name)
		if err != nil {
			unopened = cmp.Or(unopened, fmt.Errorf("%s view: %w", name, err))
			continue
		}
		p.members = append(p.members, &member{View: v, Change: Change{Name: name}})
	}
	err = cmp.Or(fn(p), context.Cause(ctx), unopened, p.err)
	for _, m := range p.members {
		m.fail(nil, m.Close())
		err = cmp.Or(err, m.err)
	}
	return err
}

// Load prepares an image of the store for views.
func Load(ctx context.Context, s *store.Store, img *image.Image) *Image {
	entries := sync.OnceValues(func() (map[digest.Digest][]tree.Entry, error) { return s.Entries(ctx, img) })
	return &Image{Image: img, Entries: entries, Tree: sync.OnceValues(func() (*tree.Tree, error) {
		layers, err := entries()
		if err != nil {
			return nil, err
		}
		return img.Merge(layers)
	})}
}

// eachImage calls fn for every wanted image and view. The views work side by
// side on one image at a time, so only one tree is in memory.
func (p *pass) eachImage(ctx context.Context, fn func(m *member, img *Image) error) {
	slots := make(chan struct{}, p.store.Scratch().Workers())
	for _, wanted := range p.wanted {
		if ctx.Err() != nil {
			return
		}
		img := Load(ctx, p.store, wanted)
		var group sync.WaitGroup
		for _, m := range p.members {
			slots <- struct{}{}
			group.Go(func() {
				defer func() { <-slots }()
				if err := fn(m, img); !errors.Is(err, ErrUnfit) {
					m.fail(img, err)
				} else {
					m.Unfit = append(m.Unfit, Unfit{img.String(), err.Error()})
				}
			})
		}
		group.Wait()
	}
}
