// Package transfer owns moving images between the store and elsewhere. A pull
// plans before it downloads and takes the route with the fewest bytes: whole
// layers, a delta, a chain of deltas, or parts of zstd:chunked layers.
//
// Routes differ only in cost. Each is just a source of layers for the image
// that the registry named and the signatures cover, and store.Add verifies
// them against it. So a bad route wastes bytes, and then the next is taken.
package transfer

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/sheaf/sheaf/internal/image"
	"github.com/sheaf/sheaf/internal/image/registry"
	"github.com/sheaf/sheaf/internal/image/trust"
	"github.com/sheaf/sheaf/internal/progress"
	"github.com/sheaf/sheaf/internal/store"
)

// PullOptions say how an image enters the store.
type PullOptions struct {
	Add store.AddOptions
	// Required are the signatures that the image must have.
	Required trust.Requirements
	// RefreshSignatures looks for new signatures even of an image that is held.
	RefreshSignatures bool
	// LayersOnly rules out deltas and partial layers.
	LayersOnly bool
	// SkipSpaceCheck starts even if the estimate does not fit on the disk.
	SkipSpaceCheck bool
	// DryRun plans, reading only metadata, and changes nothing.
	DryRun bool
}

// Pulled describes a pull, or in a dry run what it would be.
type Pulled struct {
	// Stored is zero in a dry run.
	Stored store.Added `json:"-"`
	// Changed says that the store lacked the image, or a name of it.
	Changed bool `json:"changed"`
	// Verified says that a signature was required, and is good.
	Verified bool `json:"verified"`
	DryRun   bool `json:"dry_run"`
	Plan
	// Received counts all that came over the network, waste and headers too.
	Received int64 `json:"received_bytes"`
	// Abandoned are the routes that were tried first and failed.
	Abandoned []Abandoned `json:"abandoned"`
}

// Abandoned is a route that failed.
type Abandoned struct {
	Route  Route  `json:"route"`
	Reason string `json:"reason"`
}

// Pull adds img to the store. If its Source is a *registry.Remote, that brings
// its signatures and a choice of routes; any other is read as it is. Nothing is
// downloaded or changed before opts.Required are met.
func Pull(ctx context.Context, s *store.Store, img *image.Image, opts PullOptions) (Pulled, error) {
	result := Pulled{Verified: len(opts.Required) > 0, DryRun: opts.DryRun, Abandoned: []Abandoned{}}
	if err := authenticate(ctx, s, img, opts); err != nil {
		return result, err
	}
	if !opts.DryRun {
		// Plan only once a pull of the same image has ended, and find it there.
		lock, err := s.LockKeys(ctx, "the same image", "pull:"+string(img.Digest()))
		if err != nil {
			return result, err
		}
		defer lock.Unlock()
	}
	p, err := newPlanner(ctx, s, img, opts)
	if err != nil {
		return result, err
	}
	result.Changed = p.changes()
	err = p.run(ctx, &result)
	result.Stored = p.stored
	return result, err
}

// authenticate gathers img's signatures and checks them. Those that the store
// has are enough if they pass, so that polling for updates stays cheap.
func authenticate(ctx context.Context, s *store.Store, img *image.Image, opts PullOptions) error {
	record, err := s.Lookup(img.Digest().String())
	if err != nil && !errors.Is(err, store.ErrNotFound) {
		return err
	}
	held := false
	if err == nil {
		kept, err := image.LoadAttachments(ctx, s, record.Attachments)
		if held = err == nil; held {
			attach(img, kept)
		}
	}
	if held && !opts.RefreshSignatures && opts.Required.Verify(img) == nil {
		return nil
	}
	return Authenticate(ctx, img, opts.Required)
}

// Authenticate adds to img the signatures that its registry has, if it comes
// from one, and checks that they meet the requirements.
func Authenticate(ctx context.Context, img *image.Image, required trust.Requirements) error {
	if remote, ok := img.Source.(*registry.Remote); ok {
		return authenticateAt(ctx, remote, img, required)
	}
	return required.Verify(img)
}

func authenticateAt(ctx context.Context, remote *registry.Remote, img *image.Image, required trust.Requirements) error {
	var unread error
	for ; ; remote = remote.Fallback() {
		found, err := remote.Signatures(ctx, img)
		if ctx.Err() != nil {
			return context.Cause(ctx)
		}
		if attach(img, found); unread == nil {
			unread = err
		}
		refusal := required.Verify(img)
		switch {
		case refusal == nil:
			if unread != nil {
				progress.Warnf(ctx, "%v; `sheaf pull --refresh-signatures` tries again", unread)
			}
			return nil
		case remote.Fallback() != nil:
		case unread != nil:
			return fmt.Errorf("%w (%w)", refusal, unread)
		default:
			return refusal
		}
	}
}

func attach(img *image.Image, artifacts []image.Artifact) {
	for _, a := range artifacts {
		if !slices.ContainsFunc(img.Attachments, func(b image.Artifact) bool { return a.Descriptor.Digest == b.Descriptor.Digest }) {
			img.Attachments = append(img.Attachments, a)
		}
	}
}
