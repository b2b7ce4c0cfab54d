package store

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/opencontainers/go-digest"
	v1 "github.com/opencontainers/image-spec/specs-go/v1"

	"github.com/sheaf/sheaf/internal/image"
	"github.com/sheaf/sheaf/internal/image/trust/admitted"
	"github.com/sheaf/sheaf/internal/pool"
	"github.com/sheaf/sheaf/internal/progress"
)

// AddOptions says how an image enters the store.
type AddOptions struct {
	// Names are given to the image, and taken from others. With none it dangles.
	Names []string
	// KeepBlobs keeps the compressed layers that are fetched.
	KeepBlobs bool
	// Repair lists diff_ids and loose blobs to be fetched although the store
	// seems to have them. Nothing that they need is taken on trust.
	Repair []digest.Digest
}

// Added says what adding an image took.
type Added struct {
	Record Record
	// Fetched are the layers that the pool lacked.
	Fetched []image.Layer
	// Pool counts the new objects.
	Pool pool.Stats
}

// Missing lists the distinct layers and the loose blobs of img that Add would fetch.
func (s *Store) Missing(img *image.Image) (layers []image.Layer, loose []v1.Descriptor) {
	return s.missing(img, nil)
}

func (s *Store) missing(img *image.Image, repair []digest.Digest) (layers []image.Layer, loose []v1.Descriptor) {
	layers = slices.DeleteFunc(img.DistinctLayers(), func(l image.Layer) bool {
		return s.HasLayer(l.DiffID) && !slices.Contains(repair, l.DiffID)
	})
	loose = slices.DeleteFunc(slices.Clone(img.Loose), func(d v1.Descriptor) bool {
		return s.HasBlob(d.Digest) && !slices.Contains(repair, d.Digest)
	})
	return layers, loose
}

// Add is the one way into the store. It fetches what the store lacks of img,
// verifies it, and makes it durable before it records the image and its names.
// On failure the images and names are as they were. It is idempotent.
//
// For each missing layer it asks the source for the blob and, on ErrNoBlob, for
// the tar stream. A layer that the pool has is not fetched, whatever its compression.
func (s *Store) Add(ctx context.Context, img admitted.Image, opts AddOptions) (Added, error) {
	if img.Image() == nil {
		return Added{}, errors.New("no image has passed the trust check")
	}
	return s.add(ctx, img.Image(), opts)
}

// add is Add, also for an image that the store has admitted before.
func (s *Store) add(ctx context.Context, img *image.Image, opts AddOptions) (Added, error) {
	for _, name := range opts.Names {
		if err := image.CheckName(name); err != nil {
			return Added{}, err
		}
	}
	// Whoever holds a layer's key is fetching it; look again once it is ours.
	layers, loose := s.missing(img, opts.Repair)
	var keys []string
	for _, l := range layers {
		keys = append(keys, "layer:"+string(l.DiffID), "blob:"+string(l.Digest))
	}
	for _, desc := range loose {
		keys = append(keys, "blob:"+string(desc.Digest))
	}
	lock, err := s.LockKeys(ctx, "the same layers", keys...)
	if err != nil {
		return Added{}, err
	}
	defer lock.Unlock()
	layers, loose = s.missing(img, opts.Repair)

	attachments, dropped, err := s.mergeAttachments(ctx, img, len(opts.Repair) > 0)
	if err != nil {
		return Added{}, err
	}
	added := Added{Fetched: layers}
	if added.Pool, err = s.ingest(ctx, img, layers, loose, attachments, opts); err != nil {
		return Added{}, err
	}
	if added.Pool.Unshared > 0 {
		progress.Infof(ctx, "copied %s: the source and the store cannot share extents, which takes one filesystem with reflinks", progress.Bytes(added.Pool.Unshared))
	}
	err = s.update(ctx, func(records []Record) ([]Record, error) {
		i := slices.IndexFunc(records, func(r Record) bool { return r.Digest() == img.Digest() })
		if i < 0 {
			i, records = len(records), append(records, Record{})
		}
		records[i].describe(img)
		records[i].changeAttachments(attachments, dropped)
		for _, name := range opts.Names {
			moveName(records, i, name)
		}
		added.Record = records[i]
		return records, nil
	})
	if err != nil {
		return Added{}, fmt.Errorf("record image: %w", err)
	}
	return added, nil
}
