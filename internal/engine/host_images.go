package engine

import (
	"context"
	"errors"
	"slices"
	"time"

	"github.com/sheaf/sheaf/internal/host"
	"github.com/sheaf/sheaf/internal/progress"
	"github.com/sheaf/sheaf/internal/store"
	"github.com/sheaf/sheaf/internal/view/bound"
)

// notePulled makes an image that was pulled the host's to remove, unless the user named it.
func notePulled(ctx context.Context, h *host.Host, pulled *Pulled, opts HostOptions) error {
	if pulled == nil {
		return nil
	}
	if len(opts.Pull.Names) > 0 {
		return h.NotePulled(ctx, pulled.Digest, nil)
	}
	return h.NotePulled(ctx, pulled.Digest, pulled.Names)
}

// lockPatience is how long an update, and so a shutdown, waits to have the store alone.
const lockPatience = 5 * time.Second

var errStoreBusy = errors.New("another process is using the store")

// removeSpareImages prunes the images that the host is done with, and no others.
// The next update tries again, so a failure is a warning.
func (e *Engine) removeSpareImages(ctx context.Context, h *host.Host) {
	if spare, err := h.Spare(ctx); err == nil && len(spare) == 0 {
		return
	}
	limited, cancel := context.WithCancelCause(ctx)
	defer cancel(nil)
	patience := time.AfterFunc(lockPatience, func() { cancel(errStoreBusy) })
	defer patience.Stop()
	st := h.Store
	pruned, err := st.Prune(limited, store.PruneOptions{
		All: true,
		Pins: func(ctx context.Context) ([]store.Pin, error) {
			patience.Stop()
			return e.pinsAndOthers(ctx, h)
		},
		Companions: func(_ context.Context, kept []store.Record) ([]store.Pin, error) { return bound.Pins(st, kept) },
		Release:    func(ctx context.Context, kept []store.Record) error { return e.release(ctx, st, kept) },
	})
	if err != nil {
		progress.Warnf(ctx, "old images stay until the next update: %v", err)
	}
	for _, r := range pruned.Images {
		progress.Infof(ctx, "removed old image %s", r)
	}
}

// pinsAndOthers is pins, and one for each image that the host cannot spare.
func (e *Engine) pinsAndOthers(ctx context.Context, h *host.Host) ([]store.Pin, error) {
	spare, err := h.Spare(ctx)
	if err != nil {
		return nil, err
	}
	records, err := h.Store.Records()
	if err != nil {
		return nil, err
	}
	pins, err := e.pins(ctx, h.Store)
	for _, r := range records {
		if !slices.Contains(spare, r.Digest()) {
			pins = append(pins, store.Pin{Manifest: r.Digest()})
		}
	}
	return pins, err
}
