package store

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"slices"

	"github.com/opencontainers/go-digest"

	"github.com/sheaf/sheaf/internal/disk"
	"github.com/sheaf/sheaf/internal/image"
	"github.com/sheaf/sheaf/internal/progress"
)

// Compacted says what a compaction did.
type Compacted struct {
	// Replaced counts the blobs that went, and Kept those that have no parse worth having.
	Replaced int `json:"replaced_blobs"`
	Kept     int `json:"kept_blobs"`
	// BlobBytes is the size of the blobs that went, and ParseBytes of their parses.
	BlobBytes  int64 `json:"blob_bytes"`
	ParseBytes int64 `json:"parse_bytes"`
}

// Compact replaces the kept blobs of the records' layers by parses. A blob goes
// only after it has been restored from its parse and the pool, and the parse is
// durable. Until then other processes may go on using the store.
func (s *Store) Compact(ctx context.Context, records []Record) (Compacted, error) {
	var result Compacted
	var spare []image.Layer
	seen := map[digest.Digest]bool{}
	for _, r := range records {
		img, err := s.Load(ctx, r)
		if err != nil {
			return result, err
		}
		kept := slices.DeleteFunc(img.DistinctBlobs(), func(l image.Layer) bool {
			again := seen[l.Digest]
			seen[l.Digest] = true
			return again || !s.HasBlob(l.Digest)
		})
		proved, err := s.prove(ctx, img, kept)
		if err := errors.Join(err, img.Close()); err != nil {
			return result, fmt.Errorf("image %s: %w", r, err)
		}
		spare, result.Kept = append(spare, proved...), result.Kept+len(kept)-len(proved)
	}
	if len(spare) == 0 {
		return result, nil
	}
	err := s.Exclusively(ctx, func() error { return s.dropSpare(ctx, spare, &result) })
	return result, err
}

// prove returns those of layers that the store can now do without the blobs of.
func (s *Store) prove(ctx context.Context, img *image.Image, layers []image.Layer) ([]image.Layer, error) {
	parses, err := img.MakeParses(ctx, layers, s.scratch)
	if err != nil {
		return nil, err
	}
	layers = slices.DeleteFunc(slices.Clone(layers), func(l image.Layer) bool { return l.IsCompressed() && parses[l.Digest].Body == nil })
	task := progress.Start(ctx, "check parses", image.TotalSize(layers))
	defer task.Done()
	made := image.Source{Parse: func(_ context.Context, l image.Layer) (io.ReadCloser, error) { return parses[l.Digest].Body.Open() }}
	return layers, image.EachLayer(ctx, layers, min(s.scratch.Workers(), image.ParsesAtOnce), func(ctx context.Context, _ int, l image.Layer) error {
		restored := progress.Writer(task, io.Discard)
		if !l.IsCompressed() {
			return s.fromPool().Restore(ctx, restored, l, 1)
		}
		return s.addParseFrom(ctx, made, l, restored)
	})
}

// dropSpare looks again, since a prune may have run while the lock changed.
func (s *Store) dropSpare(ctx context.Context, spare []image.Layer, result *Compacted) error {
	records, err := s.Records()
	if err != nil {
		return err
	}
	essential := map[digest.Digest]bool{}
	for _, r := range records {
		img, err := s.Load(ctx, r)
		if err != nil {
			return err
		}
		blobs, err := s.essentialBlobs(ctx, img)
		if err != nil {
			return err
		}
		for _, d := range blobs {
			essential[d] = true
		}
	}
	for _, l := range spare {
		parse, err := os.Stat(s.parsePath(l.Digest))
		if essential[l.Digest] || !s.HasBlob(l.Digest) || !s.HasLayer(l.DiffID) || err != nil && l.IsCompressed() {
			continue
		}
		if err == nil {
			result.ParseBytes += parse.Size()
		}
		if err := disk.RemoveAll(s.BlobPath(l.Digest)); err != nil {
			return err
		}
		result.Replaced, result.BlobBytes = result.Replaced+1, result.BlobBytes+l.Size
	}
	return disk.SyncDir(s.Path(blobsDir))
}
