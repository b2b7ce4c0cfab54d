package engine

import (
	"cmp"
	"context"
	"fmt"
	"strings"

	"github.com/opencontainers/go-digest"

	"github.com/sheaf/sheaf/internal/image"
	"github.com/sheaf/sheaf/internal/image/registry"
	"github.com/sheaf/sheaf/internal/image/trust"
	"github.com/sheaf/sheaf/internal/progress"
	"github.com/sheaf/sheaf/internal/store"
	"github.com/sheaf/sheaf/internal/view/bound"
)

// noteBoundImages follows a load or an import, which must not need the network.
func noteBoundImages(ctx context.Context, st *store.Store, host *image.Image) {
	bindings, err := bound.Note(ctx, st, host)
	if err != nil && ctx.Err() == nil {
		progress.Warnf(ctx, "cannot tell which images %s binds: %v", host, err)
	}
	for _, b := range bindings {
		if b.Manifest == "" {
			progress.Warnf(ctx, "%s binds the image %s, which the store lacks; pull or load it under that name", host, b.Name)
		}
	}
}

// pullBoundImages brings each bound image up to date. One that cannot be pulled
// is an error only if the store has no earlier version of it.
func (e *Engine) pullBoundImages(ctx context.Context, st *store.Store, pulled digest.Digest, hostOpts PullOptions) error {
	host, err := st.Image(ctx, string(pulled))
	if err != nil {
		return err
	}
	bindings, err := bound.Note(ctx, st, host)
	if err != nil {
		return fmt.Errorf("%s is stored, but not the images that it binds: %w", host, err)
	}
	if len(bindings) == 0 {
		return nil
	}
	var failure error
	for i, b := range bindings {
		// The host's key signs the host; its bound images answer to the policy. And
		// since an image may name any registry, a password stays with the host's.
		source := image.Ref{Transport: image.Registry, Location: b.Name}
		opts := PullOptions{OpenOptions: hostOpts.OpenOptions, AddOptions: AddOptions{KeepBlobs: hostOpts.KeepBlobs}, Unnamed: true}
		opts.Signers = trust.Signers{}
		if own := registryOf(host.Origin); own == "" || own != registryOf(source.String()) {
			opts.Registry.Credentials = ""
		}
		result, err := e.pullInto(ctx, st, source, opts)
		switch {
		case ctx.Err() != nil:
			return context.Cause(ctx)
		case err == nil:
			progress.Infof(ctx, "pulled bound image %s: %d of %d layers new", b.Name, result.NewLayers, result.Layers)
			bindings[i].Manifest = result.Digest
			if err := bound.Write(st, pulled, bindings); err != nil {
				return err
			}
		case b.Manifest != "":
			progress.Warnf(ctx, "keeping the version of a bound image that the store has: %v", err)
		default:
			failure = cmp.Or(failure, fmt.Errorf("%s is stored, but an image that it binds is not: %w", host, err))
		}
	}
	return cmp.Or(e.changed(ctx, st), failure)
}

// registryOf returns the registry that a reference spells out, if any.
func registryOf(reference string) string {
	ref := image.ParseRef(reference)
	if ref.Transport != image.Registry || !registry.IsQualified(ref.Location) {
		return ""
	}
	host, _, _ := strings.Cut(ref.Location, "/")
	return host
}
