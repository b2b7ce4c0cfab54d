package engine

import (
	"context"
	"errors"
	"fmt"

	"github.com/sheaf/sheaf/internal/format/bls"
	"github.com/sheaf/sheaf/internal/host"
	"github.com/sheaf/sheaf/internal/image"
	"github.com/sheaf/sheaf/internal/progress"
	"github.com/sheaf/sheaf/internal/store"
)

// HostResult says what a command did to a host, and how the host stands after it.
type HostResult struct {
	// Action is "installed", "staged", "downloaded", "available", "finalized",
	// "rolled_back", "held", "confirmed", "rejected", "pinned", "unpinned" or "none".
	Action string `json:"action"`
	// Pulled is what came, or with Check would come, from outside the store.
	Pulled *Pulled `json:"pulled,omitempty"`
	// Rebooting says that the machine has been told to restart.
	Rebooting bool `json:"rebooting,omitempty"`
	// Disk is set after an install to a whole disk.
	Disk *InstalledDisk `json:"disk,omitempty"`
	host.Status
}

// The actions of a HostResult.
const (
	HostInstalled  = "installed"
	HostStaged     = "staged"
	HostDownloaded = "downloaded"
	HostAvailable  = "available"
	HostFinalized  = "finalized"
	HostRolledBack = "rolled_back"
	HostHeld       = "held"
	HostConfirmed  = "confirmed"
	HostRejected   = "rejected"
	HostPinned     = "pinned"
	HostUnpinned   = "unpinned"
	HostUnchanged  = "none"
)

// onHost runs fn on the host in an existing store, and adds the status after it.
func (e *Engine) onHost(ctx context.Context, verb string, fn func(*host.Host, *HostResult) error) (HostResult, error) {
	result := HostResult{Action: HostUnchanged}
	st, err := e.ExistingStore(ctx)
	if err != nil {
		return result, err
	}
	if st == nil {
		return result, fmt.Errorf("%s %s: %w", verb, e.StoreDir, host.ErrNotInstalled)
	}
	h, err := host.Open(st, e.Settings.Boot)
	if err == nil {
		h.Tries = bls.Tries(e.Settings.BootTries)
		err = fn(h, &result)
	}
	if err == nil {
		result.Status, err = h.Status(ctx)
	}
	if errors.Is(err, host.ErrNotInstalled) {
		return result, fmt.Errorf("%s %s: %w", verb, e.StoreDir, err)
	} else if err != nil {
		return result, fmt.Errorf("%s: %w", verb, err)
	}
	return result, nil
}

// HostStatus lists the deployments.
func (e *Engine) HostStatus(ctx context.Context) (host.Status, error) {
	result, err := e.onHost(ctx, "show host", func(*host.Host, *HostResult) error { return nil })
	return result.Status, err
}

// HostFinalize makes the staged deployment the default.
func (e *Engine) HostFinalize(ctx context.Context) (HostResult, error) {
	return e.onHost(ctx, "finalize host", func(h *host.Host, result *HostResult) error {
		finalized, err := h.Finalize(ctx)
		if finalized {
			result.Action = HostFinalized
		}
		if finalized && err == nil {
			e.removeSpareImages(ctx, h)
		}
		return err
	})
}

// HostRollback swaps the default deployment with the other.
func (e *Engine) HostRollback(ctx context.Context) (HostResult, error) {
	return e.onHost(ctx, "roll back host", func(h *host.Host, result *HostResult) error {
		result.Action = HostRolledBack
		return h.Rollback(ctx)
	})
}

// HostPin keeps a deployment in the boot menu, or lets it go: see host.Host.Pin.
func (e *Engine) HostPin(ctx context.Context, which string, pinned bool) (HostResult, error) {
	verb, action := "pin deployment", HostPinned
	if !pinned {
		verb, action = "unpin deployment", HostUnpinned
	}
	return e.onHost(ctx, verb, func(h *host.Host, result *HostResult) error {
		changed, err := h.Pin(ctx, which, pinned)
		if changed {
			result.Action = action
		}
		return err
	})
}

// HostInstall sets up the store's directory, the root of an empty filesystem, as
// a host that boots an image. If the image cannot boot, it is left empty.
func (e *Engine) HostInstall(ctx context.Context, source image.Ref, opts HostOptions) (HostResult, error) {
	target, err := host.Inspect(e.StoreDir, e.Settings.Boot, opts.AddArgs)
	if err == nil {
		_, err = e.Store(ctx)
	}
	if err != nil {
		return HostResult{}, fmt.Errorf("install host on %s: %w", e.StoreDir, err)
	}
	resumable := false
	result, err := e.onHost(ctx, "install host", func(h *host.Host, result *HostResult) error {
		request, err := e.hostImage(ctx, h.Store, source, opts, result)
		if err != nil {
			usage, _ := h.Store.Usage(context.WithoutCancel(ctx))
			resumable = usage.Temporary > 0 || usage.Pool > 0
			return err
		}
		result.Action = HostInstalled
		if err := h.Install(ctx, target, request); err != nil {
			return fmt.Errorf("%s: %w", request.Image, err)
		}
		e.hostChanged(ctx, h.Store)
		return notePulled(ctx, h, result.Pulled, opts)
	})
	if err == nil {
		for _, warning := range target.Warnings {
			progress.Warnf(ctx, "%s", warning)
		}
	} else if !resumable {
		if err := errors.Join(e.Close(), target.Restore()); err != nil {
			progress.Warnf(ctx, "empty %s again: %v", e.StoreDir, err)
		}
	}
	return result, err
}

// hostChanged gives the views an image that only its new boot entry keeps. The
// host does not need them, so a failure is a warning.
func (e *Engine) hostChanged(ctx context.Context, st *store.Store) {
	if err := e.changed(ctx, st); err != nil {
		progress.Warnf(ctx, "%v", err)
	}
}
