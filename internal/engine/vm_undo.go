package engine

import (
	"context"
	"errors"
	"slices"
	"time"

	"github.com/sheaf/sheaf/internal/progress"
	"github.com/sheaf/sheaf/internal/store"
	"github.com/sheaf/sheaf/internal/view/bound"
)

// undoPatience is how long undoing a pull waits for other processes to let go of the store.
const undoPatience = 10 * time.Second

// undoPull takes back a pull that was only a means to something that failed.
// before is what the store had. It runs even after an interrupt.
func (e *Engine) undoPull(ctx context.Context, st *store.Store, pulled Added, before []store.Record) {
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), undoPatience)
	defer cancel()
	err := restoreNames(ctx, st, pulled.Names, before)
	if err == nil {
		err = e.dropIfNew(ctx, st, pulled, before)
	}
	if err = errors.Join(err, e.changed(ctx, st)); err != nil {
		progress.Warnf(ctx, "the image that was pulled stays in the store: %v", err)
	}
}

func restoreNames(ctx context.Context, st *store.Store, names []string, before []store.Record) (err error) {
	for _, name := range names {
		if i := slices.IndexFunc(before, func(r store.Record) bool { return slices.Contains(r.Names, name) }); i >= 0 {
			_, err = st.Tag(ctx, before[i].Digest().String(), name)
		} else {
			_, err = st.Untag(ctx, name)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// dropIfNew prunes the pulled image and those that it binds, and no other.
func (e *Engine) dropIfNew(ctx context.Context, st *store.Store, pulled Added, before []store.Record) error {
	host, err := st.Lookup(pulled.Digest.String())
	if err != nil {
		return err
	}
	brought, err := bound.WithImages(st, []store.Record{host})
	if err != nil {
		return err
	}
	among := func(records []store.Record, r store.Record) bool {
		return slices.ContainsFunc(records, func(other store.Record) bool { return other.Digest() == r.Digest() })
	}
	opts := e.pruneOptions(st)
	opts.KeepLeftovers = true
	opts.Pins = func(ctx context.Context) ([]store.Pin, error) {
		pins, err := e.pins(ctx, st)
		records, recordsErr := st.Records()
		for _, r := range records {
			if among(before, r) || !among(brought, r) {
				pins = append(pins, store.Pin{Manifest: r.Digest()})
			}
		}
		return pins, errors.Join(err, recordsErr)
	}
	_, err = st.Prune(ctx, opts)
	return err
}
