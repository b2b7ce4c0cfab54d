//go:build !cgo || exclude_graphdriver_btrfs

package podman

import (
	"context"
	"errors"
	"fmt"
	"io"
	"slices"

	"github.com/opencontainers/go-digest"
	"go.podman.io/storage"

	"github.com/sheaf/sheaf/internal/disk"
	"github.com/sheaf/sheaf/internal/image"
	"github.com/sheaf/sheaf/internal/tree"
)

// Import writes any image into a containers-storage, which is made if need be,
// and gives it the names. Layers that are there already are left alone.
func Import(ctx context.Context, loc Location, img *image.Image, names []string, scratch image.Scratch) (err error) {
	if err := CanWrite(); err != nil {
		return err
	}
	full := make([]string, len(names))
	for i, name := range names {
		var ok bool
		if full[i], ok = Qualify(name); !ok {
			return fmt.Errorf("%q is not a name that podman accepts: use lower case, as in example.com/os:stable", name)
		}
	}
	s, err := open(ctx, loc)
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, s.Close()) }()
	defer catch(s.GraphRoot(), &err)
	if driver := s.GraphDriverName(); driver != overlayDriver {
		return fmt.Errorf("containers-storage %s has the %s driver, and sheaf writes only for overlay", s.GraphRoot(), driver)
	}
	if absent := s.absentLayers(img); len(absent) > 0 {
		scratch.Dir = s.GraphRoot()
		c, err := unpack(ctx, img, scratch)
		if err != nil {
			return err
		}
		if err := s.putLayers(ctx, c, absent, scratch); err != nil {
			return err
		}
	}
	if err := s.putRecord(ctx, img, full); err != nil {
		return err
	}
	if err := s.AddNames(img.ID().Encoded(), full); err != nil {
		return err
	}
	return disk.SyncFS(s.GraphRoot())
}

func unpack(ctx context.Context, img *image.Image, scratch image.Scratch) (content, error) {
	unpacked, err := img.Unpack(ctx, img.DistinctLayers(), scratch)
	if err != nil {
		return content{}, err
	}
	entries, tars := map[digest.Digest][]tree.Entry{}, map[digest.Digest]tree.Section{}
	for _, u := range unpacked {
		entries[u.DiffID], tars[u.DiffID] = u.Entries, u.Tar
	}
	plans, err := plan(img, entries)
	return content{img, plans, func(_ context.Context, l image.Layer) (io.ReadCloser, error) { return tars[l.DiffID].Open() }}, err
}

func manifestKey(d digest.Digest) string {
	return storage.ImageDigestManifestBigDataNamePrefix + "-" + d.String()
}

// bigData is what podman keeps beside an image. The last item marks it complete.
func bigData(img *image.Image) []storage.ImageBigDataOption {
	return []storage.ImageBigDataOption{
		{Key: img.ID().String(), Data: img.RawConfig, Digest: img.ID()},
		{Key: storage.ImageDigestBigDataKey, Data: img.RawManifest, Digest: img.Digest()},
		{Key: manifestKey(img.Digest()), Data: img.RawManifest, Digest: img.Digest()},
	}
}

func (s *session) hasRecord(img *image.Image) bool {
	record, err := s.Image(img.ID().Encoded())
	return err == nil && slices.Contains(record.BigDataNames, manifestKey(img.Digest()))
}

// putRecord publishes an image whose layers are in place. Images that differ
// only in compression have one ID, and so one record with several manifests.
func (s *session) putRecord(ctx context.Context, img *image.Image, names []string) error {
	signatures, metadata, err := s.signatureData(ctx, img, names)
	if err != nil {
		return err
	}
	id, opts := img.ID().Encoded(), &storage.ImageOptions{Digest: img.Digest(), BigData: append(signatures, bigData(img)...)}
	if img.Config.Created != nil {
		opts.CreationDate = *img.Config.Created
	}
	_, err = s.CreateImage(id, nil, below(layerIDs(img), len(img.Layers)), metadata, opts)
	if !errors.Is(err, storage.ErrDuplicateID) {
		return err
	}
	for _, item := range opts.BigData {
		if err := s.SetImageBigData(id, item.Key, item.Data, func([]byte) (digest.Digest, error) { return item.Digest, nil }); err != nil {
			return err
		}
	}
	if metadata == "" {
		return nil
	}
	return s.SetMetadata(id, metadata)
}
