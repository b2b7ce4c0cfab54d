//go:build !cgo || exclude_graphdriver_btrfs

package podman

import (
	"bufio"
	"context"
	"fmt"
	"io"
	"os"

	"github.com/opencontainers/go-digest"
	"golang.org/x/sys/unix"

	"github.com/sheaf/sheaf/internal/disk"
	"github.com/sheaf/sheaf/internal/format/tarscan"
	"github.com/sheaf/sheaf/internal/image"
	"github.com/sheaf/sheaf/internal/tree"
)

// Tree merges the layers, with bodies that are podman's own files.
// They have been verified, since each layer is replayed from them on the way.
func (s *source) Tree(ctx context.Context, img *image.Image) (*tree.Tree, error) {
	entries := map[digest.Digest][]tree.Entry{}
	for _, l := range img.DistinctLayers() {
		var err error
		if entries[l.DiffID], err = s.list(ctx, img, l); err != nil {
			return nil, fmt.Errorf("layer %s: %w", l, err)
		}
	}
	return img.Merge(entries)
}

// list fails with ErrNoBlob, so that the layer is unpacked instead, if a body is
// not plainly at its path.
func (s *source) list(ctx context.Context, img *image.Image, l image.Layer) ([]tree.Entry, error) {
	tar, err := img.OpenTar(ctx, l)
	if err != nil {
		return nil, err
	}
	defer tar.Close()
	entries, err := tree.ReadLayer(tarscan.NewScanner(bufio.NewReader(tar), io.Discard), func(h tarscan.Header) (tree.Body, error) {
		path, err := tree.Clean(h.Name)
		if err != nil || h.Size == 0 {
			return tree.Inline{}, err
		}
		body := layerFile{s, l, path, h.Size}
		f, err := body.Open()
		if err != nil {
			return nil, image.ErrNoBlob
		}
		return body, f.Close()
	})
	// A later entry of any kind may have taken a file's place.
	bodies := map[string]bool{}
	for _, e := range entries {
		if bodies[e.Path] {
			return nil, image.ErrNoBlob
		}
		bodies[e.Path] = e.Inode != nil && e.Inode.Size() > 0
	}
	return entries, err
}

// layerFile is a tree.Body in a layer's directory.
type layerFile struct {
	source *source
	layer  image.Layer
	path   string
	size   int64
}

func (f layerFile) Size() int64              { return f.size }
func (f layerFile) Open() (tree.File, error) { return f.source.LayerFile(f.layer, f.path) }

// LayerFile opens nothing but a regular file
// inside the layer, whatever links and devices the image has.
func (s *source) LayerFile(layer image.Layer, path string) (*os.File, error) {
	dir, err := os.Open(s.layers[layer.DiffID].dir)
	if err != nil {
		return nil, err
	}
	defer dir.Close()
	fd, err := unix.Openat2(int(dir.Fd()), path, &unix.OpenHow{
		Flags: unix.O_PATH | unix.O_CLOEXEC, Resolve: unix.RESOLVE_BENEATH | unix.RESOLVE_NO_SYMLINKS,
	})
	if err != nil {
		return nil, err
	}
	found := os.NewFile(uintptr(fd), path)
	defer found.Close()
	if info, err := found.Stat(); err != nil || !info.Mode().IsRegular() {
		return nil, fmt.Errorf("%q is not a regular file", path)
	}
	return disk.Open(fmt.Sprintf("/proc/self/fd/%d", fd))
}
