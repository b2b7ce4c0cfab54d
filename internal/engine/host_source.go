package engine

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"strings"

	"github.com/opencontainers/go-digest"

	"github.com/sheaf/sheaf/internal/host"
	"github.com/sheaf/sheaf/internal/image"
	"github.com/sheaf/sheaf/internal/image/registry"
	"github.com/sheaf/sheaf/internal/progress"
	"github.com/sheaf/sheaf/internal/resolve"
	"github.com/sheaf/sheaf/internal/store"
	"github.com/sheaf/sheaf/internal/view/bound"
)

// following fills in what the host remembers. The platform is the machine's, and
// always stays. The key is a publisher's, and stays within its repository.
func (opts HostOptions) following(ctx context.Context, followed host.Source, source image.Ref) HostOptions {
	opts.Pull.Platform = cmp.Or(opts.Pull.Platform, followed.Platform)
	switch before := image.ParseRef(followed.Reference); {
	case followed.KeyFile == "" || !opts.Pull.Signers.IsZero() || opts.ForgetKey:
	case repositoryOf(before) == repositoryOf(source):
		opts.Pull.Signers.Saved = followed.KeyFile
	default:
		progress.Warnf(ctx, "the key that the host has required of %s is not required of %s", before, source)
	}
	return opts
}

// repositoryOf is a reference without its transport, tag and digest.
func repositoryOf(ref image.Ref) string {
	name, _, _ := strings.Cut(ref.Location, "@")
	if colon := strings.LastIndexByte(name, ':'); colon > strings.LastIndexByte(name, '/') {
		return name[:colon]
	}
	return name
}

// hostImage makes sure that the store has an image and those that it binds.
func (e *Engine) hostImage(ctx context.Context, st *store.Store, source image.Ref, opts HostOptions, result *HostResult) (r host.Request, err error) {
	r = host.Request{
		Platform: opts.Pull.Platform, AddArgs: opts.AddArgs, DeleteArgs: opts.DeleteArgs, DeviceTree: opts.DeviceTree,
		Upgrade: opts.upgrade, Force: opts.Force,
	}
	var found digest.Digest
	if found, r.Reference, err = e.findHostImage(ctx, st, source, opts, result); err != nil {
		return r, err
	}
	if r.Keys, err = opts.Pull.Signers.Save(); err != nil {
		return r, err
	}
	r.Image, err = st.Image(ctx, string(found))
	return r, err
}

// findHostImage takes source from the store if that knows it, and else pulls it.
// It returns the image's digest, and the reference that an upgrade should follow.
func (e *Engine) findHostImage(ctx context.Context, st *store.Store, source image.Ref, opts HostOptions, result *HostResult) (digest.Digest, string, error) {
	place, err := e.resolver(ctx, opts.Pull.OpenOptions, "").Place(ctx, source, resolve.StoreFirst)
	if err != nil {
		return "", "", err
	}
	if place != resolve.InStore {
		pulled, err := e.Pull(ctx, source, opts.Pull)
		result.Pulled = &pulled
		return pulled.Digest, cmp.Or(pulled.Source, source.String()), err
	}
	record, err := st.Lookup(source.Location)
	if err != nil {
		return "", "", err
	}
	img, err := st.Load(ctx, record)
	if err != nil {
		return "", "", err
	}
	required, err := opts.Pull.Signers.Requirements()
	if err == nil {
		err = required.Verify(ctx, img)
	}
	if err != nil {
		return "", "", fmt.Errorf("check the signatures that the store has of %s: %w", source, err)
	}
	if !opts.upgrade {
		source = toFollow(ctx, source, record)
	}
	if opts.Pull.DryRun {
		return record.Digest(), source.String(), nil
	}
	// The network is used only for a bound image that the store lacks.
	bindings, err := bound.Note(ctx, st, img)
	if err == nil && slices.ContainsFunc(bindings, func(b bound.Binding) bool { return b.Manifest == "" }) {
		err = e.pullBoundImages(ctx, st, record.Digest(), opts.Pull)
	}
	return record.Digest(), source.String(), err
}

// toFollow returns what upgrades follow after a switch to an image of the store:
// the name that was given, in its registry if the image came from one. The record's
// own origin is only that of its last pull, which may have been of another tag.
func toFollow(ctx context.Context, given image.Ref, record store.Record) image.Ref {
	origin := image.ParseRef(record.Origin())
	if origin.Transport != image.Registry {
		return given
	}
	var name string
	variants := image.NameVariants(given.Location)
	switch i := slices.IndexFunc(variants, func(v string) bool { return slices.Contains(record.Names, v) }); {
	case i >= 0:
		name = variants[i]
	case len(record.Names) == 0:
		return origin
	case len(record.Names) == 1:
		name = record.Names[0]
	default:
		progress.Warnf(ctx, "%s has several names, so the host stays on that digest until it is switched to one of them", given)
		return given
	}
	if registry.IsQualified(name) && (!strings.HasPrefix(name, "localhost/") || name == origin.Location) {
		return image.Ref{Transport: image.Registry, Location: name}
	}
	return image.Ref{Location: name}
}
