package engine

import (
	"context"
	"errors"
	"fmt"
	"os"

	"github.com/sheaf/sheaf/internal/delta"
	"github.com/sheaf/sheaf/internal/image"
	"github.com/sheaf/sheaf/internal/image/trust"
)

// openDelta opens a path, or an oci:, oci-archive: or docker:// reference.
func (e *Engine) openDelta(ctx context.Context, reference string, opts OpenOptions) (d *delta.Delta, err error) {
	ref := image.ParseRef(reference)
	if ref.Transport == image.Registry {
		d, err = e.openRegistryDelta(ctx, ref, opts)
	} else if ref.Transport == image.NoTransport || ref.Transport.IsFile() {
		d, err = delta.Open(ctx, ref, opts.Scratch)
	} else {
		err = fmt.Errorf("%s: holds no deltas", ref.Transport)
	}
	if missing, ok := errors.AsType[*os.PathError](err); ok && missing.Path == ref.Location {
		err = missing.Err
		if img, notStored := e.storedImage(ctx, reference); notStored == nil {
			err = errors.Join(delta.ErrIsImage, img.Close())
		}
	}
	if err != nil {
		return nil, fmt.Errorf("read delta %s: %w", reference, err)
	}
	return d, nil
}

// openTrustedDelta is openDelta for a delta that will be applied. Its target must
// meet the policy, and be signed with the key if there is one. No payload has
// been read by then.
func (e *Engine) openTrustedDelta(ctx context.Context, reference, key string, opts OpenOptions) (*delta.Delta, error) {
	required, err := trust.RequireKey(key)
	if err != nil {
		return nil, err
	}
	d, err := e.openDelta(ctx, reference, opts)
	if err != nil {
		return nil, err
	}
	// A registry's delta met the policy when it was opened.
	if err = required.Verify(d.Image); err == nil && image.ParseRef(reference).Transport != image.Registry {
		err = checkLocalPolicy(d.Image, reference, opts)
	}
	if err != nil {
		return nil, errors.Join(fmt.Errorf("verify delta %s: %w", reference, err), d.Close())
	}
	return d, nil
}
