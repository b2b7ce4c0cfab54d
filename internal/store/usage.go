package store

import (
	"context"
	"errors"
	"io/fs"
	"os"

	"github.com/opencontainers/go-digest"

	"github.com/sheaf/sheaf/internal/disk"
	"github.com/sheaf/sheaf/internal/format/fsverity"
	"github.com/sheaf/sheaf/internal/image"
	"github.com/sheaf/sheaf/internal/pool"
)

// Usage is the space that the images take, in blocks on disk. It leaves out
// views and VMs.
type Usage struct {
	Blobs     int64 // manifests, configs, compressed layers and loose blobs
	Parses    int64
	Pool      int64 // objects
	Temporary int64 // unfinished downloads, staging and a mirror's cache
	Images    []ImageUsage
}

// ImageUsage is the space of one image.
type ImageUsage struct {
	Record Record
	// Logical is the size of its layers, uncompressed.
	Logical int64
	// Unique is what removing it, and no other, frees.
	Unique int64
}

// owners records for each thing the one image that needs it, or shared.
type owners[K comparable] map[K]int

const shared = -1

func (o owners[K]) claim(key K, owner int) {
	if previous, ok := o[key]; ok && previous != owner {
		owner = shared
	}
	o[key] = owner
}

// Usage measures the store.
func (s *Store) Usage(ctx context.Context) (Usage, error) {
	records, err := s.Records()
	if err != nil {
		return Usage{}, err
	}
	u := Usage{
		Blobs: treeUsage(s.Path(blobsDir)), Parses: treeUsage(s.Path(parsesDir)), Pool: treeUsage(s.pool.ObjectsDir()),
		Temporary: treeUsage(s.Path(tempDir)) + treeUsage(s.Path(downloadsDir)) + treeUsage(s.Path(payloadsDir)) + treeUsage(s.Path(MirrorCache)),
	}
	blobs, streams, sizes := owners[digest.Digest]{}, owners[pool.Stream]{}, map[digest.Digest]int64{}
	for i, r := range records {
		img, err := s.Load(ctx, r)
		if err != nil {
			return Usage{}, err
		}
		essential, err := s.essentialBlobs(ctx, img)
		if err != nil {
			return Usage{}, err
		}
		for _, d := range append(essential, r.indexes()...) {
			blobs.claim(d, i)
		}
		for _, l := range img.Layers {
			blobs.claim(l.Digest, i)
		}
		for _, stream := range streamsOf(img) {
			streams.claim(stream, i)
		}
		logical, err := s.logicalSize(ctx, img, sizes)
		if err != nil {
			return Usage{}, err
		}
		u.Images = append(u.Images, ImageUsage{Record: r, Logical: logical})
	}

	objects := owners[fsverity.Digest]{}
	for stream, owner := range streams {
		list, err := s.pool.Objects(ctx, stream)
		if err != nil && !errors.Is(err, fs.ErrNotExist) {
			return Usage{}, err
		}
		for _, d := range list {
			objects.claim(d, owner)
		}
	}
	for d, owner := range blobs {
		u.charge(owner, s.BlobPath(d))
		u.charge(owner, s.parsePath(d))
	}
	for d, owner := range objects {
		u.charge(owner, s.pool.ObjectPath(d))
	}
	return u, nil
}

func (s *Store) logicalSize(ctx context.Context, img *image.Image, known map[digest.Digest]int64) (total int64, err error) {
	for _, l := range img.DistinctLayers() {
		if _, ok := known[l.DiffID]; !ok && s.HasLayer(l.DiffID) {
			if known[l.DiffID], err = s.pool.LayerSize(ctx, l.DiffID); err != nil {
				return 0, err
			}
		}
		total += known[l.DiffID]
	}
	return total, nil
}

func (u *Usage) charge(owner int, path string) {
	if owner == shared {
		return
	}
	if info, err := os.Lstat(path); err == nil {
		u.Images[owner].Unique += disk.Usage(info)
	}
}
