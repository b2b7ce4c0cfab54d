package transfer

import (
	"cmp"
	"context"
	"errors"
	"fmt"

	"github.com/sheaf/sheaf/internal/image"
	"github.com/sheaf/sheaf/internal/image/registry"
	"github.com/sheaf/sheaf/internal/image/trust"
	"github.com/sheaf/sheaf/internal/image/trust/admitted"
	"github.com/sheaf/sheaf/internal/progress"
	"github.com/sheaf/sheaf/internal/store"
)

// ErrSignaturesUnread marks the warning that a registry's signatures could not be fetched.
var ErrSignaturesUnread = errors.New("the image goes on without them")

// admitHeld is Admit, but the signatures that the store has are enough if they
// pass, so that polling for updates stays cheap.
func admitHeld(ctx context.Context, s *store.Store, img *image.Image, remote *registry.Remote, opts PullOptions) (admitted.Image, error) {
	record, err := s.Lookup(img.Digest().String())
	if err == nil {
		if kept, err := image.LoadAttachments(ctx, s, record.Attachments); err == nil {
			img.Attach(kept...)
			if passed, err := opts.Gate.Admit(ctx, img); err == nil && !opts.RefreshSignatures {
				return passed, nil
			}
		}
	} else if !errors.Is(err, store.ErrNotFound) {
		return admitted.Image{}, err
	}
	return Admit(ctx, img, remote, opts.Gate)
}

// Admit adds to img the signatures that remote has, unless that is nil, and takes
// it through the gate. If a mirror's signatures do not do, it asks the next endpoint.
func Admit(ctx context.Context, img *image.Image, remote *registry.Remote, gate trust.Gate) (admitted.Image, error) {
	if remote == nil {
		return gate.Admit(ctx, img)
	}
	var unread error
	for ; ; remote = remote.Fallback() {
		found, err := remote.Signatures(ctx, img)
		if ctx.Err() != nil {
			return admitted.Image{}, context.Cause(ctx)
		}
		img.Attach(found...)
		unread = cmp.Or(unread, err)
		passed, refusal := gate.Admit(ctx, img)
		switch {
		case refusal == nil:
			if unread != nil {
				progress.Warnf(ctx, "%v; %v", unread, ErrSignaturesUnread)
			}
			return passed, nil
		case remote.Fallback() != nil:
		case unread != nil:
			return passed, fmt.Errorf("%w (%w)", refusal, unread)
		default:
			return passed, refusal
		}
	}
}
