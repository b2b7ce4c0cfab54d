package store

import (
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"slices"

	"github.com/opencontainers/go-digest"
	v1 "github.com/opencontainers/image-spec/specs-go/v1"

	"github.com/sheaf/sheaf/internal/disk"
	"github.com/sheaf/sheaf/internal/image"
	"github.com/sheaf/sheaf/internal/pool"
	"github.com/sheaf/sheaf/internal/tree"
)

// Image finds an image as Lookup does, and loads it. The store is its Source.
func (s *Store) Image(ctx context.Context, ref string) (*image.Image, error) {
	records, err := s.Records()
	if err != nil {
		return nil, err
	}
	i, name, err := find(records, ref)
	if err != nil {
		return nil, err
	}
	img, err := s.Load(ctx, records[i])
	if err == nil && name != "" { // the name that was asked for comes first
		img.Names = append([]string{name}, slices.DeleteFunc(img.Names, func(n string) bool { return n == name })...)
	}
	return img, err
}

// Load reads and verifies a record's manifest and config.
func (s *Store) Load(ctx context.Context, r Record) (*image.Image, error) {
	img, err := image.Load(ctx, s, r.Descriptor)
	if err != nil {
		return nil, fmt.Errorf("read image %s from the store: %w", r, err)
	}
	img.Source, img.Names, img.Origin = s.Source(), slices.Clone(r.Names), r.Origin()
	img.AttachUnread(s, r.Attachments)
	return img, nil
}

// Source is the store as the source of an image.
func (s *Store) Source() image.Source {
	return image.Source{BlobSource: s, Tar: s.Tar, Parse: s.Parse, Explain: blamePool, Tree: s.Tree}
}

// blamePool explains a layer that replays to another diff_id.
func blamePool(_ context.Context, _ image.Layer, err error) error {
	if _, wrong := errors.AsType[*image.MismatchError](err); wrong {
		return fmt.Errorf("%w: %w", err, pool.ErrDamaged)
	}
	return err
}

// BlobPath is where a blob is, if the store has it. The digest must be valid.
func (s *Store) BlobPath(d digest.Digest) string { return s.Path(image.BlobName(d)) }

// HasBlob reports whether the store has a blob.
func (s *Store) HasBlob(d digest.Digest) bool {
	if image.CheckDigest(d) != nil {
		return false
	}
	_, err := os.Stat(s.BlobPath(d))
	return err == nil
}

// HasLayer reports whether the pool has a layer, under whatever compression it came.
func (s *Store) HasLayer(diffID digest.Digest) bool {
	return image.CheckDigest(diffID) == nil && s.pool.Has(pool.LayerStream(diffID))
}

// Blob implements image.BlobSource.
func (s *Store) Blob(_ context.Context, desc v1.Descriptor) (io.ReadCloser, error) {
	if err := image.CheckDigest(desc.Digest); err != nil {
		return nil, err
	}
	f, err := disk.Open(s.BlobPath(desc.Digest))
	if errors.Is(err, fs.ErrNotExist) {
		return nil, image.NoBlob(desc.Digest)
	} else if err != nil {
		return nil, err
	}
	return f, nil
}

// Tar replays a layer from the pool, or fails with image.ErrNoBlob.
func (s *Store) Tar(ctx context.Context, layer image.Layer) (io.ReadCloser, error) {
	if !s.HasLayer(layer.DiffID) {
		return nil, image.NoBlob(layer.Digest)
	}
	return s.pool.Replay(ctx, layer.DiffID)
}

// Tree merges img's layers from the pool, and
// every body over tree.MaxInline bytes is a tree.Object.
func (s *Store) Tree(ctx context.Context, img *image.Image) (*tree.Tree, error) {
	entries, err := s.Entries(ctx, img)
	if err != nil {
		return nil, err
	}
	return img.Merge(entries)
}

// listLayers adds the layers of img that entries lacks.
func (s *Store) listLayers(ctx context.Context, img *image.Image, entries map[digest.Digest][]tree.Entry) error {
	layers := slices.DeleteFunc(img.DistinctLayers(), func(l image.Layer) bool {
		_, ok := entries[l.DiffID]
		return ok
	})
	lists := make([][]tree.Entry, len(layers))
	err := image.EachLayer(ctx, layers, s.scratch.Workers(), func(ctx context.Context, i int, l image.Layer) (err error) {
		if !s.HasLayer(l.DiffID) {
			return fmt.Errorf("it is %w: %w", image.ErrNoBlob, pool.ErrDamaged)
		}
		lists[i], err = s.pool.Entries(ctx, l.DiffID)
		return err
	})
	for i, l := range layers {
		entries[l.DiffID] = lists[i]
	}
	return err
}

// Entries lists each of img's layers from the pool, by diff_id.
func (s *Store) Entries(ctx context.Context, img *image.Image) (map[digest.Digest][]tree.Entry, error) {
	entries := map[digest.Digest][]tree.Entry{}
	return entries, s.listLayers(ctx, img, entries)
}
