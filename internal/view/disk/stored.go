package disk

import (
	"context"
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"slices"

	"github.com/opencontainers/go-digest"

	"github.com/sheaf/sheaf/internal/disk"
	"github.com/sheaf/sheaf/internal/image"
	"github.com/sheaf/sheaf/internal/store"
	"github.com/sheaf/sheaf/internal/storepath"
	"github.com/sheaf/sheaf/internal/tree"
)

const (
	disksDir = storepath.Disks
	// suffix holds the version of the layout. A VM's changes refer to the inodes
	// of its lower disk, so the bytes under one version never change.
	suffix = ".v1.erofs"
)

// Path is where the disk of the image with config digest id is, if it has one.
func Path(s *store.Store, id digest.Digest) string { return s.Path(disksDir, id.Encoded()+suffix) }

// Ensure returns the path of an image's disk, which is durable and stays as
// long as the image does. Only if it has to be written is load called, for the
// image's tree; of several processes, one writes it.
func Ensure(ctx context.Context, s *store.Store, img *image.Image, load func() (*tree.Tree, error)) (string, error) {
	_, err := ensure(ctx, s, img, load, false)
	return Path(s, img.ID()), err
}

func ensure(ctx context.Context, s *store.Store, img *image.Image, load func() (*tree.Tree, error), replace bool) (built bool, err error) {
	path := Path(s, img.ID())
	lock, err := s.LockKeys(ctx, "the disk of "+img.String(), "disk:"+img.ID().Encoded())
	if err != nil {
		return false, err
	}
	defer lock.Unlock()
	if _, err := os.Stat(path); err == nil && !replace {
		return false, nil
	}
	t, err := load()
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
	_, err := removeDisks(s, func(path string) bool {
		return !slices.ContainsFunc(kept, func(r store.Record) bool { return r.ID() != "" && Path(s, r.ID()) == path })
	})
	return err
}

// removeDisks removes those of our files that doomed picks, and counts them.
func removeDisks(s *store.Store, doomed func(path string) bool) (removed int, err error) {
	entries, err := os.ReadDir(s.Path(disksDir))
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return 0, err
	}
	for _, entry := range entries {
		path := s.Path(disksDir, entry.Name())
		if ours, _ := filepath.Match("*"+suffix, entry.Name()); (ours || disk.IsTemp(entry.Name())) && doomed(path) {
			if err := disk.Remove(path); err != nil {
				return removed, err
			}
			removed++
		}
	}
	return removed, nil
}
