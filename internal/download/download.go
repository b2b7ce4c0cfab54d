// Package download owns blobs on their way in: files that a later run can go on
// with. Such a file is never trusted. Each use hashes it again, with the rest.
//
// Both the store and the decoders of deltas wait for this package, and it waits
// for neither: its only lock is on the file being written.
package download

import (
	"context"
	"io"
	"os"
	"path/filepath"

	"github.com/opencontainers/go-digest"
	v1 "github.com/opencontainers/image-spec/specs-go/v1"

	"github.com/sheaf/sheaf/internal/disk"
	"github.com/sheaf/sheaf/internal/image"
	"github.com/sheaf/sheaf/internal/progress"
)

// A Dir holds downloads, each named by its digest.
type Dir struct {
	Path string
	// Locks is the file whose ranges Fetch locks.
	Locks string
	// Scratch gives the free space to leave.
	Scratch image.Scratch
}

// File is where a blob is downloaded to. The digest must be valid.
func (d Dir) File(blob digest.Digest) string { return filepath.Join(d.Path, blob.Encoded()) }

// Held is how many bytes of a blob an earlier run has left.
func (d Dir) Held(desc v1.Descriptor) int64 {
	if image.CheckDigest(desc.Digest) != nil {
		return 0
	}
	return heldAt(d.File(desc.Digest), desc)
}

func heldAt(path string, desc v1.Descriptor) int64 {
	info, err := os.Stat(path)
	if err != nil || (desc.Size >= 0 && info.Size() > desc.Size) {
		return 0
	}
	return info.Size()
}

// Fetch downloads and verifies a whole blob, and returns it open. It goes on
// where an earlier run stopped, if the source can. The file stays until Drop.
func (d Dir) Fetch(ctx context.Context, src image.Source, desc v1.Descriptor, task progress.Task) (*os.File, error) {
	if err := image.CheckDigest(desc.Digest); err != nil {
		return nil, err
	}
	path := d.File(desc.Digest)
	lock, err := disk.LockKeys(ctx, d.Locks, []string{"download:" + string(desc.Digest)}, func() {
		progress.Infof(ctx, "waiting for another process that is working on blob %s", image.Short(desc.Digest))
	})
	if err != nil {
		return nil, err
	}
	defer lock.Unlock()
	if src.Resume == nil {
		_ = os.Remove(path) // rather than truncate what another process may be reading
	}
	err = Stream(ctx, src, desc, path, d.Scratch.Guard(), func(r io.Reader) error {
		_, err := io.Copy(io.Discard, progress.Reader(ctx, task, r))
		return err
	})
	if err != nil {
		return nil, err
	}
	return disk.Open(path)
}

// Drop frees a download. The digest must be valid.
func (d Dir) Drop(blob digest.Digest) { _ = os.Remove(d.File(blob)) }
