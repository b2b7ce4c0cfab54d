package image

import (
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"slices"

	"github.com/opencontainers/go-digest"
	v1 "github.com/opencontainers/image-spec/specs-go/v1"

	"github.com/sheaf/sheaf/internal/disk"
	"github.com/sheaf/sheaf/internal/progress"
	"github.com/sheaf/sheaf/internal/storepath"
)

// layoutSink adds to a layout directory. Blobs wait in a staging layout, which
// becomes the directory if there is none yet.
type layoutSink struct {
	dir, staging string
	lock         *disk.Lock // on dir, if it existed
	entries      []v1.Descriptor
	staged       []digest.Digest
}

func newLayoutSink(ctx context.Context, dir string) (*layoutSink, error) {
	s := &layoutSink{dir: filepath.Clean(dir)}
	s.staging = disk.TempName(s.dir)
	var err error
	s.lock, err = disk.Flock(ctx, dir, disk.Exclusive, func() { progress.Infof(ctx, "waiting for another writer of %s", dir) })
	if err == nil {
		s.staging = disk.TempName(filepath.Join(dir, "blobs"))
		err = s.readExisting()
	} else if errors.Is(err, fs.ErrNotExist) {
		err = nil
	}
	if err == nil {
		err = disk.MkdirAll(filepath.Join(s.staging, "blobs", "sha256"), 0o755)
	}
	if err != nil {
		return nil, errors.Join(err, s.Close())
	}
	return s, nil
}

func (s *layoutSink) readExisting() error {
	if _, err := os.Stat(filepath.Join(s.dir, storepath.Version)); err == nil {
		return fmt.Errorf("%s %w", s.dir, ErrIsStore)
	}
	raw, err := os.ReadFile(filepath.Join(s.dir, v1.ImageIndexFile))
	if errors.Is(err, fs.ErrNotExist) {
		return nil
	}
	if err != nil {
		return err
	}
	index, err := ParseIndex(raw)
	s.entries = index.Manifests
	return err
}

// HasBlob checks the content, since whoever wrote the layout may have crashed.
func (s *layoutSink) HasBlob(desc v1.Descriptor) bool {
	if slices.Contains(s.staged, desc.Digest) {
		return true
	}
	r, err := OpenBlob(context.Background(), &Layout{files: directory(s.dir)}, desc)
	if err != nil {
		return false
	}
	defer r.Close()
	_, err = io.Copy(io.Discard, r)
	return err == nil
}

func (s *layoutSink) PutBlob(desc v1.Descriptor, r io.Reader) error {
	if err := CheckDigest(desc.Digest); err != nil || s.HasBlob(desc) {
		return err
	}
	f, err := disk.Create(filepath.Join(s.staging, BlobName(desc.Digest)), 0o644)
	if err != nil {
		return err
	}
	defer f.Close()
	if _, err := io.Copy(f, VerifyBlob(r, desc)); err != nil {
		return err
	}
	s.staged = append(s.staged, desc.Digest)
	return errors.Join(f.Sync(), f.Close())
}

func (s *layoutSink) Commit(entries ...v1.Descriptor) error {
	if s.lock == nil {
		if err := s.finish(s.staging, entries); err != nil {
			return err
		}
		if err := disk.RenameNew(s.staging, s.dir); err != nil {
			return err
		}
		return disk.SyncDir(filepath.Dir(s.dir))
	}
	if err := disk.MkdirAll(filepath.Join(s.dir, "blobs", "sha256"), 0o755); err != nil {
		return err
	}
	for _, d := range s.staged {
		if err := disk.Rename(filepath.Join(s.staging, BlobName(d)), filepath.Join(s.dir, BlobName(d))); err != nil {
			return err
		}
	}
	return s.finish(s.dir, entries)
}

// finish writes the index, in which each new entry replaces any of the same name.
func (s *layoutSink) finish(dir string, added []v1.Descriptor) error {
	for _, entry := range added {
		name := entry.Annotations[v1.AnnotationRefName]
		s.entries = append(slices.DeleteFunc(s.entries, func(e v1.Descriptor) bool {
			other := e.Annotations[v1.AnnotationRefName]
			return (other == name && name != "") || (other == "" && e.Digest == entry.Digest)
		}), entry)
	}
	if err := errors.Join(disk.SyncDir(dir+"/blobs/sha256"), disk.SyncDir(dir+"/blobs"), MarkLayout(dir)); err != nil {
		return err
	}
	return disk.WriteFile(filepath.Join(dir, v1.ImageIndexFile), MarshalIndex(s.entries), 0o644)
}

func (s *layoutSink) Close() error {
	defer s.lock.Unlock()
	return os.RemoveAll(s.staging)
}

// ErrIsStore says that a layout must not be written to, since it belongs to a store.
var ErrIsStore = errors.New("is a sheaf store")
