package engine

import (
	"context"

	"github.com/sheaf/sheaf/internal/image"
	"github.com/sheaf/sheaf/internal/store"
)

// Features add themselves to these lists, each in the init function of its file.
var (
	// transports open the references that are not files.
	transports = map[image.Transport]func(context.Context, *Engine, image.Ref, OpenOptions) (*image.Image, error){}
	// exporters write an image in a format, whole or not at all.
	exporters = map[string]func(ctx context.Context, e *Engine, img *image.Image, output string) error{}

	// createHooks run on a store that has just been made.
	createHooks []func(context.Context, *Engine, *store.Store) error
	// changeHooks run after images or names have changed.
	changeHooks []func(context.Context, *Engine, *store.Store) error

	// pinSources list what is in use. One that cannot tell must fail.
	pinSources []func(context.Context, *Engine, *store.Store) ([]store.Pin, error)
	// companionSources list the images that live as long as the kept ones.
	companionSources []func(ctx context.Context, e *Engine, st *store.Store, kept []store.Record) ([]store.Pin, error)
	// releaseHooks drop what was derived from images that a prune does not keep.
	releaseHooks []func(ctx context.Context, e *Engine, st *store.Store, kept []store.Record) error
)

// changed runs the change hooks.
func (e *Engine) changed(ctx context.Context, st *store.Store) error {
	for _, hook := range changeHooks {
		if err := hook(ctx, e, st); err != nil {
			return err
		}
	}
	return nil
}

// Pins lists every pin.
func (e *Engine) Pins(ctx context.Context, st *store.Store) ([]store.Pin, error) {
	var all []store.Pin
	for _, source := range pinSources {
		pins, err := source(ctx, e, st)
		if err != nil {
			return nil, err
		}
		all = append(all, pins...)
	}
	return all, nil
}
