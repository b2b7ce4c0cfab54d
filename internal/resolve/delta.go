package resolve

import (
	"context"
	"errors"
	"fmt"
	"io/fs"

	"github.com/sheaf/sheaf/internal/delta"
	"github.com/sheaf/sheaf/internal/image"
	"github.com/sheaf/sheaf/internal/transfer"
)

// OpenedDelta is a delta, and where it was found. Close it after use.
type OpenedDelta struct {
	*delta.Delta
	// New is the image that it makes. A policy judges that as if it lay where
	// the delta does, by the signatures in the delta and beside it.
	New *Opened
}

// ReadDelta opens a path, or an oci:, oci-archive: or docker:// reference. As with
// Read, one in a registry is opened only if the policy allows it.
func (r *Resolver) ReadDelta(ctx context.Context, ref image.Ref) (OpenedDelta, error) {
	d, err := r.openDelta(ctx, ref)
	if err == nil && d.New.Remote != nil {
		_, err = r.Admit(ctx, d.New)
	}
	if errors.Is(err, fs.ErrNotExist) && ref.Transport == image.NoTransport {
		if _, notStored := r.lookup(ctx, ref.Location); notStored == nil {
			err = delta.ErrIsImage
		}
	}
	if err != nil {
		if d.Delta != nil {
			_ = d.Close() // It was only read.
		}
		return d, fmt.Errorf("read delta %s: %w", ref, withoutPath(err, ref))
	}
	return d, nil
}

// Spelled gives a bare name its transport if a rule takes it for a registry's.
// ReadDelta would take it for a path.
func (r *Resolver) Spelled(ctx context.Context, ref image.Ref, rule Rule) image.Ref {
	if place, _ := r.Place(ctx, ref, rule); place == InRegistry {
		ref.Transport = image.Registry
	}
	return ref
}

func (r *Resolver) openDelta(ctx context.Context, ref image.Ref) (d OpenedDelta, err error) {
	d.New = &Opened{}
	switch place, _ := r.Place(ctx, ref, File); place {
	case InRegistry:
		if err = r.findRemote(ctx, ref, d.New); err == nil {
			d.Delta, err = transfer.OpenDelta(ctx, d.New.Remote, r.Scratch)
		}
	case InFile:
		if d.Delta, err = delta.Open(ctx, ref, r.Scratch); err == nil {
			err = d.New.cameFrom(d.Image.Transport, ref.Location)
		}
	default:
		err = fmt.Errorf("%s: holds no deltas", ref.Transport)
	}
	if err == nil {
		d.New.Image = d.Image
	}
	return d, err
}
