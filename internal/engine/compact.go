package engine

import (
	"context"
	"fmt"

	"github.com/sheaf/sheaf/internal/delta"
	"github.com/sheaf/sheaf/internal/image"
	"github.com/sheaf/sheaf/internal/progress"
	"github.com/sheaf/sheaf/internal/store"
)

// Compact replaces the kept compressed layers of images by their parses. With no
// references it does so for every image.
func (e *Engine) Compact(ctx context.Context, references []string) (store.Compacted, error) {
	st, err := e.storeToChange(ctx)
	if err != nil {
		return store.Compacted{}, err
	}
	if st == nil {
		return store.Compacted{}, fmt.Errorf("compact %s: there is %w there", e.StoreDir, store.ErrNoStore)
	}
	records := make([]store.Record, len(references))
	for i, reference := range references {
		if records[i], err = st.Lookup(reference); err != nil {
			return store.Compacted{}, err
		}
	}
	if len(references) == 0 {
		if records, err = st.Records(); err != nil {
			return store.Compacted{}, err
		}
	}
	result, err := st.Compact(ctx, records)
	if err != nil {
		return result, fmt.Errorf("compact: %w", err)
	}
	return result, nil
}

// compactAdded compacts an image that has just been stored. The image is whole
// either way, so a failure is a warning.
func (e *Engine) compactAdded(ctx context.Context, added Added) {
	result, err := e.Compact(ctx, []string{string(added.Digest)})
	if err != nil {
		progress.Warnf(ctx, "the compressed layers stay: %v", err)
	} else if result.Replaced > 0 {
		progress.Infof(ctx, "replaced %s of compressed layers by %s of parses", progress.Bytes(result.BlobBytes), progress.Bytes(result.ParseBytes))
	}
}

// keepParses keeps the parses that came with an image, which the store now has.
func (e *Engine) keepParses(ctx context.Context, img *image.Image) error {
	st, err := e.Store(ctx)
	if err != nil {
		return err
	}
	left, err := st.KeepParses(ctx, img, img.Source)
	if err != nil {
		return fmt.Errorf("the image is stored, but not its parses: %w", err)
	}
	if len(left) > 0 {
		progress.Warnf(ctx, "the image cannot leave the store with its digest, because of %s such as %s: %v", progress.Count(len(left), "layer"), left[0], delta.ErrNotExact)
	}
	return nil
}
