package engine

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/opencontainers/go-digest"

	"github.com/sheaf/sheaf/internal/format/bls"
	"github.com/sheaf/sheaf/internal/host"
	"github.com/sheaf/sheaf/internal/image"
	"github.com/sheaf/sheaf/internal/progress"
)

// HostOptions says how a host gets its next image.
type HostOptions struct {
	// Pull applies to an image from outside the store. With DryRun, a switch or
	// upgrade only checks for one. The host remembers its platform and key.
	Pull PullOptions
	// DownloadOnly stops before staging, and Apply reboots after it.
	DownloadOnly, Apply bool
	// Force upgrades to a release that is held.
	Force bool
	// ForgetKey ends the demand for the signature that the host remembers.
	ForgetKey           bool
	AddArgs, DeleteArgs []bls.Arg
	DeviceTree          host.DeviceTree

	upgrade bool
}

// HostSwitch stages an image, which later upgrades then follow.
func (e *Engine) HostSwitch(ctx context.Context, source image.Ref, opts HostOptions) (HostResult, error) {
	return e.onHost(ctx, "switch host", func(h *host.Host, result *HostResult) error {
		followed, err := h.Source(ctx)
		if err != nil {
			return err
		}
		return e.update(ctx, h, source, opts.following(ctx, followed, source), result)
	})
}

// HostUpgrade stages the newest version of the image that the host follows.
func (e *Engine) HostUpgrade(ctx context.Context, opts HostOptions) (HostResult, error) {
	return e.onHost(ctx, "upgrade host", func(h *host.Host, result *HostResult) error {
		followed, err := h.Source(ctx)
		if err != nil {
			return err
		}
		source := image.ParseRef(followed.Reference)
		if source.Location == "" {
			return errors.New("it does not know where its image came from; use `sheaf host switch`")
		}
		// A name of the store that has gone must not be taken for a registry's.
		if source.Transport == image.NoTransport {
			if _, err := h.Store.Lookup(source.Location); err != nil {
				return fmt.Errorf("%w; give the next image that name, or use `sheaf host switch`", err)
			}
		}
		opts.upgrade = true
		return e.update(ctx, h, source, opts.following(ctx, followed, source), result)
	})
}

func (e *Engine) update(ctx context.Context, h *host.Host, source image.Ref, opts HostOptions, result *HostResult) error {
	if err := h.CheckSystemd(); opts.Apply && err != nil {
		return fmt.Errorf("it cannot be rebooted from here, since %w", err)
	}
	status, err := h.Status(ctx)
	if err != nil {
		return err
	}
	isHeld := func(found digest.Digest) bool {
		return opts.upgrade && !opts.Force && slices.ContainsFunc(status.Held, func(hold host.Hold) bool { return hold.Digest == found })
	}
	// A held release may have left the store, and must not be downloaded every night.
	if opts.Pull.DryRun || (opts.upgrade && len(status.Held) > 0) {
		check, checked := opts, HostResult{}
		check.Pull.DryRun = true
		found, _, err := e.findHostImage(ctx, h.Store, source, check, &checked)
		switch {
		case err != nil:
			return err
		case isHeld(found):
			result.Action = HostHeld
			return nil
		case opts.Pull.DryRun:
			if result.Pulled = checked.Pulled; found != status.Latest().Digest {
				result.Action = HostAvailable
			}
			return nil
		}
	}
	request, err := e.hostImage(ctx, h.Store, source, opts, result)
	if err != nil {
		return err
	}
	if err := notePulled(ctx, h, result.Pulled, opts); err != nil {
		return err
	}
	if !opts.DownloadOnly {
		err = e.stage(ctx, h, request, opts, result)
	} else if request.Image.Digest() != status.Latest().Digest {
		result.Action = HostDownloaded
	}
	if err != nil {
		return err
	}
	e.removeSpareImages(ctx, h)
	if result.Rebooting = opts.Apply && result.Action == HostStaged; result.Rebooting {
		return host.Reboot(ctx, false)
	}
	return nil
}

func (e *Engine) stage(ctx context.Context, h *host.Host, request host.Request, opts HostOptions, result *HostResult) error {
	staged, err := h.Stage(ctx, request)
	if errors.Is(err, host.ErrHeld) {
		result.Action = HostHeld
		return nil
	} else if err != nil {
		return fmt.Errorf("%s: %w", request.Image, err)
	}
	e.hostChanged(ctx, h.Store)
	if !staged {
		return nil
	}
	result.Action = HostStaged
	if err := h.FinalizeAtShutdown(ctx); err != nil && opts.Apply {
		return fmt.Errorf("the image is staged, and a reboot would not activate it, since %w; run `sheaf host finalize`", err)
	} else if err != nil {
		progress.Warnf(ctx, "run `sheaf host finalize` to activate the deployment, since %v", err)
	}
	return nil
}
