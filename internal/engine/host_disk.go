package engine

import (
	"context"
	"errors"
	"fmt"

	"github.com/sheaf/sheaf/internal/host"
	"github.com/sheaf/sheaf/internal/host/drive"
	"github.com/sheaf/sheaf/internal/image"
	"github.com/sheaf/sheaf/internal/resolve"
)

// InstalledDisk describes a disk that boots as it is.
type InstalledDisk struct {
	Path       string           `json:"path"`
	Filesystem drive.Filesystem `json:"filesystem"`
	BootLoader drive.LoaderName `json:"boot_loader"`
}

// HostInstallToDisk makes a whole disk, or a file that holds one, boot an image.
// The store, if there is one, is only read: the image may be one of its own.
func (e *Engine) HostInstallToDisk(ctx context.Context, source image.Ref, whole drive.Options, opts HostOptions) (HostResult, error) {
	result, err := e.installToDisk(ctx, source, whole, opts)
	if err != nil {
		return HostResult{}, fmt.Errorf("install host on %s: %w", whole.Path, err)
	}
	return result, nil
}

func (e *Engine) installToDisk(ctx context.Context, source image.Ref, whole drive.Options, opts HostOptions) (result HostResult, err error) {
	if err := drive.Check(whole); err != nil {
		return result, err
	}
	if err := e.CheckOutput(ctx, image.Ref{Location: whole.Path}, opts.Pull.OpenOptions, source); err != nil {
		return result, err
	}
	// A mistyped name or a missing signature must not cost the disk's content.
	r := e.resolver(ctx, opts.Pull.OpenOptions, "")
	img, err := r.Open(ctx, source, resolve.StoreFirst)
	if err != nil {
		return result, err
	}
	defer img.Close()
	passed, err := r.Admit(ctx, img)
	if err != nil {
		return result, fmt.Errorf("%s: %w", img, err)
	}
	d, err := drive.Create(ctx, whole, image.PlatformOf(img.Config.Platform).Architecture)
	if err != nil {
		return result, err
	}
	onDisk := &Engine{Settings: e.Settings, StoreDir: d.Root}
	onDisk.Settings.Boot = ""
	defer func() { err = errors.Join(err, onDisk.Close(), d.Close()) }()
	target, err := host.Inspect(d.Root, "", opts.AddArgs)
	if err != nil {
		return result, err
	}
	// These two cannot be pulled: the disk's store does not know the name, and a pipe is read once.
	if img.Store != nil || source.Location == "-" {
		if _, err := onDisk.add(ctx, passed, opts.Pull.AddOptions); err != nil {
			return result, err
		}
		if len(opts.Pull.Names) > 0 {
			source = image.Ref{Location: opts.Pull.Names[0]}
		} else if img.Store == nil {
			source = image.Ref{Location: img.Digest().String()}
		}
	}
	result, err = onDisk.installOnDrive(ctx, d, target, source, opts)
	if err = errors.Join(err, onDisk.Close()); err != nil {
		return result, err
	}
	result.Disk.Path, result.Disk.Filesystem = whole.Path, whole.Filesystem
	return result, d.Finish(ctx)
}

func (e *Engine) installOnDrive(ctx context.Context, d *drive.Drive, target *host.Target, source image.Ref, opts HostOptions) (HostResult, error) {
	result := HostResult{Action: HostInstalled, Disk: &InstalledDisk{}}
	st, err := e.Store(ctx)
	if err != nil {
		return result, err
	}
	h, err := host.Open(st, "")
	if err != nil {
		return result, err
	}
	request, err := e.hostImage(ctx, st, source, opts, &result)
	if err != nil {
		return result, err
	}
	if result.Disk.BootLoader, err = h.InstallOnDrive(ctx, d, target, request); err != nil {
		return result, fmt.Errorf("%s: %w", request.Image, err)
	}
	e.Settings.Boot = h.Boot
	e.hostChanged(ctx, st)
	if err := errors.Join(notePulled(ctx, h, result.Pulled, opts), h.InheritLabels(ctx)); err != nil {
		return result, err
	}
	result.Status, err = h.Status(ctx)
	return result, err
}
