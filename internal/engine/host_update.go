package engine

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/opencontainers/go-digest"

	"github.com/sheaf/sheaf/internal/format/bls"
	"github.com/sheaf/sheaf/internal/host"
	"github.com/sheaf/sheaf/internal/image"
	"github.com/sheaf/sheaf/internal/progress"
	"github.com/sheaf/sheaf/internal/resolve"
	"github.com/sheaf/sheaf/internal/store"
	"github.com/sheaf/sheaf/internal/view/bound"
)

// HostOptions says how a host gets its next image.
type HostOptions struct {
	// Pull applies to an image from outside the store. With DryRun, a switch or
	// upgrade only checks for one.
	Pull PullOptions
	// DownloadOnly stops before staging.
	DownloadOnly        bool
	AddArgs, DeleteArgs []bls.Arg
}

// HostSwitch stages an image, which later upgrades then follow.
func (e *Engine) HostSwitch(ctx context.Context, source image.Ref, opts HostOptions) (HostResult, error) {
	return e.onHost(ctx, "switch host", func(h *host.Host, result *HostResult) error {
		status, err := h.Status(ctx)
		if err != nil {
			return err
		}
		return e.stage(ctx, h, status, source, opts, result)
	})
}

// HostUpgrade stages the newest version of the image that the host follows.
func (e *Engine) HostUpgrade(ctx context.Context, opts HostOptions) (HostResult, error) {
	return e.onHost(ctx, "upgrade host", func(h *host.Host, result *HostResult) error {
		status, err := h.Status(ctx)
		if err != nil {
			return err
		}
		source := image.ParseRef(status.Latest().Image)
		if source.Location == "" {
			return errors.New("it does not know where its image came from; use `sheaf host switch`")
		}
		// A name of the store that has gone must not be taken for a registry's.
		if source.Transport == image.NoTransport {
			if _, err := h.Store.Lookup(source.Location); err != nil {
				return fmt.Errorf("%w; give the next image that name, or use `sheaf host switch`", err)
			}
		}
		return e.stage(ctx, h, status, source, opts, result)
	})
}

func (e *Engine) stage(ctx context.Context, h *host.Host, status host.Status, source image.Ref, opts HostOptions, result *HostResult) error {
	if opts.Pull.DryRun || opts.DownloadOnly {
		found, _, err := e.findHostImage(ctx, h.Store, source, opts.Pull, result)
		if found != status.Latest().Digest {
			if result.Action = HostDownloaded; opts.Pull.DryRun {
				result.Action = HostAvailable
			}
		}
		return err
	}
	request, err := e.hostImage(ctx, h.Store, source, opts, result)
	if err != nil {
		return err
	}
	staged, err := h.Stage(ctx, request)
	if err != nil {
		return fmt.Errorf("%s: %w", request.Image, err)
	}
	if e.hostChanged(ctx, h.Store); !staged {
		return nil
	}
	result.Action = HostStaged
	if err := h.FinalizeAtShutdown(ctx); err != nil {
		progress.Warnf(ctx, "run `sheaf host finalize` to activate the deployment, since %v", err)
	}
	return nil
}

// hostImage makes sure that the store has an image and those that it binds.
func (e *Engine) hostImage(ctx context.Context, st *store.Store, source image.Ref, opts HostOptions, result *HostResult) (host.Request, error) {
	found, reference, err := e.findHostImage(ctx, st, source, opts.Pull, result)
	if err != nil {
		return host.Request{}, err
	}
	img, err := st.Image(ctx, string(found))
	return host.Request{Image: img, Reference: reference, AddArgs: opts.AddArgs, DeleteArgs: opts.DeleteArgs}, err
}

// ErrKeyUnused says that a key was given for an image that is not pulled.
var ErrKeyUnused = errors.New("a key checks only what is pulled")

// findHostImage takes source from the store if that knows it, and else pulls it.
// It returns the image's digest, and the reference that an upgrade should follow.
func (e *Engine) findHostImage(ctx context.Context, st *store.Store, source image.Ref, opts PullOptions, result *HostResult) (digest.Digest, string, error) {
	place, err := e.resolver(ctx, opts.OpenOptions, "").Place(ctx, source, resolve.StoreFirst)
	if err != nil {
		return "", "", err
	}
	if place != resolve.InStore {
		pulled, err := e.Pull(ctx, source, opts)
		result.Pulled = &pulled
		return pulled.Digest, cmp.Or(pulled.Source, source.String()), err
	}
	record, err := st.Lookup(source.Location)
	if err != nil {
		return "", "", err
	}
	if opts.VerifyKey != "" {
		return "", "", fmt.Errorf("%s is in the store already, and %w", source, ErrKeyUnused)
	}
	if origin := image.ParseRef(record.Origin()); origin.Transport == image.Registry {
		source = origin
	}
	if opts.DryRun {
		return record.Digest(), source.String(), nil
	}
	// The network is used only for a bound image that the store lacks.
	img, err := st.Load(ctx, record)
	if err != nil {
		return "", "", err
	}
	bindings, err := bound.Note(ctx, st, img)
	if err == nil && slices.ContainsFunc(bindings, func(b bound.Binding) bool { return b.Manifest == "" }) {
		err = e.pullBoundImages(ctx, st, record.Digest(), opts)
	}
	return record.Digest(), source.String(), err
}
