package transfer

import (
	"context"
	"io"

	"github.com/opencontainers/go-digest"

	"github.com/sheaf/sheaf/internal/image"
	"github.com/sheaf/sheaf/internal/store"
	"github.com/sheaf/sheaf/internal/tree"
)

// A passedVersion is the source of an image in the middle of a chain. Nobody
// asked for that image or vouched for it, so it never enters the store: the
// layers that the pool lacks lie in scratch space.
type passedVersion struct {
	store    *store.Store
	unpacked map[digest.Digest]image.Unpacked
}

// unpackVersion rebuilds the new layers of applied, once, and returns the image
// as a base for the next delta. It is valid until applied is closed.
func unpackVersion(ctx context.Context, s *store.Store, applied *image.Image) (*image.Image, error) {
	v := passedVersion{s, map[digest.Digest]image.Unpacked{}}
	missing, _ := s.Missing(applied)
	layers, err := applied.Unpack(ctx, missing, s.Scratch())
	if err != nil {
		return nil, err
	}
	for _, l := range layers {
		v.unpacked[l.DiffID] = l
	}
	return image.New(applied.RawManifest, applied.RawConfig, image.Source{BlobSource: applied.Source, Tar: v.Tar, Tree: v.Tree})
}

func (v passedVersion) Tar(ctx context.Context, l image.Layer) (io.ReadCloser, error) {
	if u, ok := v.unpacked[l.DiffID]; ok {
		return u.Tar.Open()
	}
	return v.store.Tar(ctx, l)
}

func (v passedVersion) Tree(ctx context.Context, img *image.Image) (*tree.Tree, error) {
	entries := map[digest.Digest][]tree.Entry{}
	for _, l := range img.DistinctLayers() {
		var err error
		if u, ok := v.unpacked[l.DiffID]; ok {
			entries[l.DiffID] = u.Entries
		} else if entries[l.DiffID], err = v.store.Pool().Entries(ctx, l.DiffID); err != nil {
			return nil, err
		}
	}
	return img.Merge(entries)
}
