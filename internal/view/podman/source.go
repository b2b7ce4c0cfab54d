//go:build !cgo || exclude_graphdriver_btrfs

package podman

import (
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"slices"
	"strings"

	"github.com/opencontainers/go-digest"
	v1 "github.com/opencontainers/image-spec/specs-go/v1"
	"go.podman.io/storage"
	"go.podman.io/storage/pkg/archive"

	"github.com/sheaf/sheaf/internal/image"
)

// OpenImage opens an image by name, ID, ID prefix or NAME@DIGEST. Its layers are
// replayed from their files, which the pool can reflink. The caller closes it.
func OpenImage(ctx context.Context, loc Location, name string) (*image.Image, error) {
	s, err := openExisting(ctx, loc)
	if err != nil {
		return nil, err
	}
	img, err := await(ctx, s.root, func() (*image.Image, error) { return s.load(ctx, name) })
	if err != nil {
		return nil, errors.Join(err, s.Close())
	}
	img.Origin = image.Ref{Transport: image.ContainersStorage, Location: loc.String() + "@" + img.ID().Encoded()}.String()
	img.OnClose(s)
	return img, nil
}

// Root returns the directory that a location stands for.
func Root(loc Location) (string, error) {
	opts, err := options(loc)
	return opts.GraphRoot, err
}

// OpenByID opens the image that has this config digest.
func OpenByID(ctx context.Context, loc Location, id digest.Digest) (*image.Image, error) {
	return OpenImage(ctx, loc, "@"+id.Encoded())
}

func (s *session) load(ctx context.Context, name string) (*image.Image, error) {
	record, found, err := s.find(name)
	if err != nil {
		return nil, err
	}
	key := storage.ImageDigestBigDataKey
	if _, d, _ := strings.Cut(name, "@"); slices.Contains(record.BigDataNames, manifestKey(digest.Digest(d))) {
		key = manifestKey(digest.Digest(d))
	}
	rawManifest, err := s.ImageBigData(record.ID, key)
	if err != nil {
		return nil, fmt.Errorf("read manifest: %w", err)
	}
	src := &source{session: s, record: record, layers: map[digest.Digest]sourceLayer{}}
	manifest, err := image.ParseManifest(rawManifest)
	if err != nil {
		return nil, err
	}
	rawConfig, err := image.ReadBlob(ctx, src, manifest.Config, image.MaxConfigSize)
	if err != nil {
		return nil, fmt.Errorf("read config: %w", err)
	}
	img, err := image.New(rawManifest, rawConfig, image.Source{BlobSource: src, Tar: src.Tar, File: src.LayerFile, Tree: src.Tree})
	if err != nil {
		return nil, err
	}
	if img.Names = record.Names; found != "" {
		img.Names = []string{found}
	}
	s.attachSignatures(ctx, record, img)
	return img, src.findLayers(img)
}

// find returns an image's record, and the name that matched, if any.
func (s *session) find(ref string) (*storage.Image, string, error) {
	records, err := s.Images()
	if err != nil {
		return nil, "", err
	}
	for _, name := range image.NameVariants(ref) {
		if i := slices.IndexFunc(records, func(r storage.Image) bool { return slices.Contains(r.Names, name) }); i >= 0 {
			return &records[i], name, nil
		}
	}
	const shortestID = 3
	wanted := ref[strings.LastIndexByte(ref, '@')+1:]
	id := strings.TrimPrefix(wanted, "sha256:")
	records = slices.DeleteFunc(records, func(r storage.Image) bool {
		return (len(id) < shortestID || !strings.HasPrefix(r.ID, id)) && !slices.Contains(r.Digests, digest.Digest(wanted))
	})
	switch {
	case len(records) == 0:
		return nil, "", fmt.Errorf("containers-storage %s has no image %q: %w", s.root, ref, fs.ErrNotExist)
	case slices.ContainsFunc(records, func(r storage.Image) bool { return r.ID != records[0].ID }):
		return nil, "", fmt.Errorf("%q matches several images in %s: give more of the ID", ref, s.root)
	}
	return &records[0], "", nil
}

// source serves one image's blobs and layers.
type source struct {
	*session
	record *storage.Image
	layers map[digest.Digest]sourceLayer
}

type sourceLayer struct{ id, dir string }

// findLayers pairs the stored layers with the image's from the top down. The
// store leaves out some empty layers, and has no diff_id for some that it
// pulled in chunks.
func (s *source) findLayers(img *image.Image) error {
	id := s.record.TopLayer
	for _, l := range slices.Backward(img.Layers) {
		if id == "" {
			break
		}
		stored, err := s.Layer(id)
		if err != nil {
			return fmt.Errorf("layer %s: %w", l, err)
		}
		if stored.UncompressedDigest == l.DiffID || stored.UncompressedDigest == "" {
			s.layers[l.DiffID], id = sourceLayer{id, s.layerDir(id)}, stored.Parent
		}
	}
	return nil
}

// Blob gives the config, and layers that the manifest lists uncompressed, as
// that of a local build does. Compressed blobs are not kept by podman.
func (s *source) Blob(ctx context.Context, desc v1.Descriptor) (io.ReadCloser, error) {
	if _, ok := s.layers[desc.Digest]; ok {
		return s.Tar(ctx, image.Layer{DiffID: desc.Digest})
	}
	if !slices.Contains(s.record.BigDataNames, desc.Digest.String()) {
		return nil, image.NoBlob(desc.Digest)
	}
	data, err := await(ctx, s.root, func() ([]byte, error) { return s.ImageBigData(s.record.ID, desc.Digest.String()) })
	if err != nil {
		return nil, err
	}
	return image.Blobs{desc.Digest: data}.Blob(ctx, desc)
}

// emptyTar is the layer of an instruction that changes no file.
var emptyTar = make([]byte, 1024)

// Tar replays a layer from podman's files.
func (s *source) Tar(ctx context.Context, layer image.Layer) (io.ReadCloser, error) {
	stored, ok := s.layers[layer.DiffID]
	if !ok {
		return image.Blobs{digest.FromBytes(emptyTar): emptyTar}.Blob(ctx, v1.Descriptor{Digest: layer.DiffID})
	}
	return s.replay(ctx, stored.id)
}

// replay gives a layer's tar. Until that is closed, podman cannot delete the layer.
func (s *session) replay(ctx context.Context, id string) (io.ReadCloser, error) {
	return await(ctx, s.root, func() (io.ReadCloser, error) {
		return s.Diff("", id, &storage.DiffOptions{Compression: new(archive.Uncompressed)})
	})
}
