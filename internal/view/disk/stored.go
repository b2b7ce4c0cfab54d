package disk

import (
	"context"
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/opencontainers/go-digest"

	"github.com/sheaf/sheaf/internal/disk"
	"github.com/sheaf/sheaf/internal/format/selinux"
	"github.com/sheaf/sheaf/internal/image"
	"github.com/sheaf/sheaf/internal/store"
	"github.com/sheaf/sheaf/internal/storepath"
	"github.com/sheaf/sheaf/internal/tree"
	"github.com/sheaf/sheaf/internal/tree/label"
)

const disksDir = storepath.Disks

// Layout is the version of a disk. A VM's changes refer to the inodes of its lower
// disk, so the bytes under one version never change, and a VM keeps its version.
type Layout string

const (
	// Plain is the merged layers as they are.
	Plain Layout = "v1"
	// Labelled has the SELinux labels of the image's own policy.
	Labelled Layout = "v2"
)

var layouts = []Layout{Plain, Labelled}

// LayoutFor returns the layout of a new disk of t.
func LayoutFor(t *tree.Tree) (Layout, error) {
	if policy, err := label.Load(t, selinux.ComposefsRS); policy == nil {
		return Plain, err
	}
	return Labelled, nil
}

func (l Layout) apply(t *tree.Tree) (*tree.Tree, error) {
	if l == Labelled {
		return label.Copy(t)
	}
	return t, nil
}

// Path is where the disk of the image with config digest id is, if it has one.
func Path(s *store.Store, id digest.Digest, layout Layout) string {
	return s.Path(disksDir, id.Encoded()+"."+string(layout)+".erofs")
}

// stored lists the layouts in which an image has a disk.
func stored(s *store.Store, id digest.Digest) []Layout {
	return slices.DeleteFunc(slices.Clone(layouts), func(l Layout) bool { return !disk.Exists(Path(s, id, l)) })
}

// Ensure returns the path of an image's disk, which is durable and stays as
// long as the image does. Only if it has to be written is load called, for the
// image's tree; of several processes, one writes it.
func Ensure(ctx context.Context, s *store.Store, img *image.Image, layout Layout, load func() (*tree.Tree, error)) (string, error) {
	_, err := ensure(ctx, s, img, layout, load, false)
	return Path(s, img.ID(), layout), err
}

func ensure(ctx context.Context, s *store.Store, img *image.Image, layout Layout, load func() (*tree.Tree, error), replace bool) (built bool, err error) {
	path := Path(s, img.ID(), layout)
	lock, err := s.LockKeys(ctx, "the disk of "+img.String(), "disk:"+img.ID().Encoded())
	if err != nil {
		return false, err
	}
	defer lock.Unlock()
	if _, err := os.Stat(path); err == nil && !replace {
		return false, nil
	}
	t, err := load()
	if err == nil {
		t, err = layout.apply(t)
	}
	if err != nil {
		return false, err
	}
	// The disk holds the image's private files.
	if err := disk.MkdirAll(filepath.Dir(path), 0o700); err != nil {
		return false, err
	}
	out, err := disk.NewPending(path, 0o444)
	if err != nil {
		return false, err
	}
	defer out.Discard()
	if err := Write(ctx, out.File, t, Options{Lower: true, Guard: s.Scratch().Guard()}); err != nil {
		return false, err
	}
	if err := out.Commit(); err != nil {
		return false, err
	}
	return true, disk.SyncDir(s.Dir())
}

// Release removes the disks of all but the kept images, and what a crash left.
// The caller holds the store exclusively.
func Release(s *store.Store, kept []store.Record) error {
	_, err := removeDisks(s, func(id digest.Digest) bool {
		return id == "" || !slices.ContainsFunc(kept, func(r store.Record) bool { return r.ID() == id })
	})
	return err
}

// removeDisks removes those of our files that doomed picks by their image's ID, and
// counts them. A temporary file has none.
func removeDisks(s *store.Store, doomed func(id digest.Digest) bool) (removed int, err error) {
	entries, err := os.ReadDir(s.Path(disksDir))
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return 0, err
	}
	for _, entry := range entries {
		path := s.Path(disksDir, entry.Name())
		encoded, _, _ := strings.Cut(entry.Name(), ".")
		id := digest.NewDigestFromEncoded(digest.SHA256, encoded)
		ours := slices.ContainsFunc(layouts, func(l Layout) bool { return Path(s, id, l) == path })
		if ours && doomed(id) || disk.IsTemp(entry.Name()) && doomed("") {
			if err := disk.Remove(path); err != nil {
				return removed, err
			}
			removed++
		}
	}
	return removed, nil
}
