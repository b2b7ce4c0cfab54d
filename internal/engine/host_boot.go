package engine

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/sheaf/sheaf/internal/host"
	"github.com/sheaf/sheaf/internal/progress"
)

// HostConfirm ends the trial of the running deployment, which is good.
func (e *Engine) HostConfirm(ctx context.Context) (HostResult, error) {
	return e.onHost(ctx, "confirm boot", func(h *host.Host, result *HostResult) error {
		confirmed, err := h.Confirm(ctx)
		if confirmed {
			result.Action = HostConfirmed
		}
		return err
	})
}

// HostCheckBoot waits for this machine's boot to complete, and confirms it. If it
// fails and the deployment is on trial, the machine reboots.
func (e *Engine) HostCheckBoot(ctx context.Context, timeout time.Duration) (HostResult, error) {
	// The store is opened only afterwards: the boot partition may not be mounted yet.
	if !host.BootedFrom(e.StoreDir) {
		return HostResult{}, fmt.Errorf("check boot: %w", host.ErrNotRunning)
	}
	failure, err := host.AwaitBoot(ctx, timeout)
	if err != nil {
		return HostResult{}, fmt.Errorf("check boot: %w", err)
	}
	if failure == "" {
		return e.HostConfirm(ctx)
	}
	progress.Warnf(ctx, "this boot has failed: %s", failure)
	reboot := false
	result, err := e.onHost(ctx, "reject boot", func(h *host.Host, _ *HostResult) (err error) {
		reboot, err = h.Reject(ctx, failure)
		return err
	})
	// If the store is out of reach, a reboot is safe only where it costs a try.
	if reboot || (err != nil && host.LoaderCounted()) {
		result.Action, result.Rebooting = HostRejected, true
		err = errors.Join(err, host.Reboot(ctx, true))
	}
	return result, err
}
