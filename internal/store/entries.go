package store

import (
	"context"

	"github.com/opencontainers/go-digest"

	"github.com/sheaf/sheaf/internal/image"
	"github.com/sheaf/sheaf/internal/tree"
)

// Entries lists each of img's layers from the pool, by diff_id.
func (s *Store) Entries(ctx context.Context, img *image.Image) (map[digest.Digest][]tree.Entry, error) {
	entries := map[digest.Digest][]tree.Entry{}
	return entries, s.listLayers(ctx, img, entries)
}
