package store

import (
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"slices"
	"sync"
	"sync/atomic"

	"github.com/opencontainers/go-digest"
	v1 "github.com/opencontainers/image-spec/specs-go/v1"

	"github.com/sheaf/sheaf/internal/disk"
	"github.com/sheaf/sheaf/internal/format/fsverity"
	"github.com/sheaf/sheaf/internal/image"
	"github.com/sheaf/sheaf/internal/pool"
	"github.com/sheaf/sheaf/internal/progress"
)

// Refetch opens the image of a record at its origin. The caller closes it.
type Refetch func(ctx context.Context, r Record) (*image.Image, error)

// Repair mends what Fsck found. It takes damaged layers from their compressed
// blobs where the store has those, and only otherwise calls refetch. An image
// that cannot be mended stays as it is, with a warning; Fsck tells what is left.
func (s *Store) Repair(ctx context.Context, report *Report, refetch Refetch) error {
	aside, err := s.setAside(report)
	if err != nil {
		return err
	}
	records, err := s.Records()
	if err != nil {
		return err
	}
	mended, failed := map[digest.Digest]bool{}, false
	for _, r := range records {
		needs := report.hurt[r.Digest()]
		if len(needs) == 0 {
			continue
		}
		// The image's own digest keeps the list from being empty, so that its
		// streams are checked even when another image has mended its layers.
		needs = append(slices.DeleteFunc(slices.Clone(needs), func(d digest.Digest) bool { return mended[d] }), r.Digest())
		if err := s.mend(ctx, r, needs, report.badParses, refetch); ctx.Err() != nil {
			return context.Cause(ctx)
		} else if err != nil {
			progress.Warnf(ctx, "cannot repair %s: %v", r, err)
			failed = true
			continue
		}
		for _, d := range needs {
			mended[d] = true
		}
	}
	if failed && len(aside) > 0 {
		progress.Infof(ctx, "the damaged files are kept in %s until the next prune", s.Path(damagedDir))
		return nil
	}
	for _, path := range aside {
		_ = os.Remove(path) // or else a prune does
	}
	return nil
}

// setAside moves away the files whose names lie, which the next pull would
// trust. Most of their bytes may be the only copy, so they are not deleted yet.
func (s *Store) setAside(report *Report) (moved []string, err error) {
	names := map[string]string{}
	for d := range report.badBlobs {
		names[s.BlobPath(d)] = d.Encoded()
	}
	for d := range report.badObjects {
		names[s.pool.ObjectPath(d)] = d.String()
	}
	for path, name := range names {
		if err := disk.MkdirAll(s.Path(damagedDir), 0o700); err != nil {
			return nil, err
		}
		if err := disk.Rename(path, s.Path(damagedDir, name)); err != nil && !errors.Is(err, fs.ErrNotExist) {
			return nil, err
		}
		moved = append(moved, s.Path(damagedDir, name))
	}
	return moved, nil
}

func (s *Store) mend(ctx context.Context, r Record, needs []digest.Digest, badParses []image.Layer, refetch Refetch) error {
	src := &mendSource{store: s, open: sync.OnceValues(func() (*image.Image, error) { return refetch(ctx, r) })}
	defer src.close()
	img, err := image.Load(ctx, src, r.Descriptor)
	if err == nil {
		err = src.restoreAttachments(ctx, img, r)
	}
	if err != nil {
		return err
	}
	for _, l := range img.DistinctLayers() { // Fsck could not look at the layers of an unreadable image
		if !slices.Contains(needs, l.DiffID) && !s.whole(ctx, l) {
			needs = append(needs, l.DiffID)
		}
	}
	img.Source.Tar = src.Tar
	if _, err := s.add(ctx, img, AddOptions{Repair: needs}); err != nil {
		return err
	}
	return s.mendParses(ctx, img, slices.DeleteFunc(slices.Clone(badParses), func(l image.Layer) bool { return !slices.Contains(needs, l.Digest) }))
}

// whole reports whether all of a layer's objects are there. Damaged ones are gone by now.
func (s *Store) whole(ctx context.Context, l image.Layer) bool {
	objects, err := s.pool.Objects(ctx, pool.LayerStream(l.DiffID))
	return err == nil && !slices.ContainsFunc(objects, func(d fsverity.Digest) bool {
		_, err := os.Lstat(s.pool.ObjectPath(d))
		return err != nil
	})
}

// mendSource reads from the store's blobs, and opens the origin only when it must.
type mendSource struct {
	store  *Store
	open   func() (*image.Image, error)
	opened atomic.Bool
}

func (m *mendSource) origin() (*image.Image, error) {
	m.opened.Store(true)
	return m.open()
}

func (m *mendSource) Blob(ctx context.Context, desc v1.Descriptor) (io.ReadCloser, error) {
	if m.store.HasBlob(desc.Digest) {
		return m.store.Blob(ctx, desc)
	}
	origin, err := m.origin()
	if err != nil {
		return nil, err
	}
	if read := (image.Blobs{origin.Digest(): origin.RawManifest, origin.ID(): origin.RawConfig}); read[desc.Digest] != nil {
		return read.Blob(ctx, desc)
	}
	return origin.Source.Blob(ctx, desc)
}

// Tar finds the layer at the origin under whatever compression it has now.
func (m *mendSource) Tar(ctx context.Context, layer image.Layer) (io.ReadCloser, error) {
	origin, err := m.origin()
	if err != nil {
		return nil, err
	}
	for _, l := range origin.Layers {
		if l.DiffID == layer.DiffID {
			return origin.Source.UnverifiedTar(ctx, l)
		}
	}
	return nil, fmt.Errorf("it is %w at the image's origin", image.ErrNoBlob)
}

func (m *mendSource) close() {
	if m.opened.Load() {
		if origin, err := m.open(); err == nil {
			_ = origin.Close()
		}
	}
}
