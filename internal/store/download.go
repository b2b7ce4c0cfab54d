package store

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"io"
	"os"

	"github.com/opencontainers/go-digest"
	v1 "github.com/opencontainers/image-spec/specs-go/v1"

	"github.com/sheaf/sheaf/internal/disk"
	"github.com/sheaf/sheaf/internal/image"
	"github.com/sheaf/sheaf/internal/progress"
)

// A download is the start of a blob, kept so that another run can go on from
// there. It is never trusted: each use hashes it again, with the rest.

func (s *Store) downloadPath(d digest.Digest) string { return s.Path(downloadsDir, d.Encoded()) }

// Downloaded is how many bytes of a blob an earlier run has left.
func (s *Store) Downloaded(desc v1.Descriptor) int64 {
	if image.CheckDigest(desc.Digest) != nil {
		return 0
	}
	info, err := os.Stat(s.downloadPath(desc.Digest))
	if err != nil || (desc.Size >= 0 && info.Size() > desc.Size) {
		return 0
	}
	return info.Size()
}

// incoming is a blob that is verified, and written to a file, as it is read.
type incoming struct {
	io.Reader
	source  io.Closer
	file    *disk.File // nil if it is not written
	resumed bool
	broken  bool // the source failed, which says nothing against what is held
}

// receive opens a blob. It is written to path, unless that is empty. From a
// resumable source, what path holds already is used.
func (s *Store) receive(ctx context.Context, src image.Source, desc v1.Descriptor, path string, guard *disk.Guard) (*incoming, error) {
	var held int64
	resumable, ok := src.(image.ResumableSource)
	if ok && path == s.downloadPath(desc.Digest) {
		held = s.Downloaded(desc)
	}
	if held > 0 && desc.Size == image.UnknownSize && isWhole(ctx, path, desc) {
		desc.Size = held
	}
	in := &incoming{resumed: held > 0}
	rest := io.NopCloser(bytes.NewReader(nil))
	var err error
	if held == 0 {
		rest, err = src.Blob(ctx, desc)
	} else if held != desc.Size {
		rest, err = resumable.BlobFrom(ctx, desc, held)
	}
	if err != nil {
		return nil, err
	}
	in.source = rest
	var r io.Reader = watchedReader{progress.Reader(ctx, nil, rest), &in.broken}
	if path != "" {
		if in.file, err = openAt(path, held); err != nil {
			return nil, errors.Join(err, rest.Close())
		}
		r = io.MultiReader(progress.Reader(ctx, nil, io.NewSectionReader(in.file, 0, held)), io.TeeReader(r, guard.Writer(in.file)))
	}
	in.Reader = image.VerifyBlob(r, desc)
	return in, nil
}

func openAt(path string, offset int64) (*disk.File, error) {
	f, err := disk.OpenFile(path, os.O_RDWR|os.O_CREATE, 0o644)
	if err != nil {
		return nil, err
	}
	if _, err = f.Seek(offset, io.SeekStart); err == nil {
		err = f.Truncate(offset)
	}
	if err != nil {
		return nil, errors.Join(err, f.Close())
	}
	return f, nil
}

func isWhole(ctx context.Context, path string, desc v1.Descriptor) bool {
	return verifyFile(ctx, path, desc, nil) == nil
}

func verifyFile(ctx context.Context, path string, desc v1.Descriptor, task progress.Task) error {
	f, err := disk.Open(path)
	if err != nil {
		return err
	}
	defer f.Close()
	_, err = io.Copy(io.Discard, image.VerifyBlob(progress.Reader(ctx, task, f), desc))
	return err
}

type watchedReader struct {
	r      io.Reader
	broken *bool
}

func (w watchedReader) Read(p []byte) (int, error) {
	n, err := w.r.Read(p)
	if err != nil && err != io.EOF {
		*w.broken = true
	}
	return n, err
}

// fetch passes a verified blob through consume, which must read it to its end,
// and leaves it at path unless that is empty. If what an earlier run left turns
// out to be wrong, it starts once more from nothing.
func (s *Store) fetch(ctx context.Context, src image.Source, desc v1.Descriptor, path string, guard *disk.Guard, consume func(io.Reader) error) error {
	in, err := s.receive(ctx, src, desc, path, guard)
	if err != nil {
		return err
	}
	err = consume(in)
	_ = in.source.Close()
	if in.file == nil {
		return err
	}
	in.file.StartWriteback()
	if err = cmp.Or(err, in.file.Close()); err == nil || in.broken || ctx.Err() != nil {
		return err
	}
	if os.Remove(path) == nil && in.resumed && !disk.IsFull(err) {
		progress.Infof(ctx, "the part of blob %s that an earlier run left is of no use; fetching it whole", image.Short(desc.Digest))
		return s.fetch(ctx, src, desc, path, guard, consume)
	}
	return err
}

// Download fetches and verifies a blob that is no part of an image, such as a
// delta, and returns it open. From a resumable source it goes on where an
// earlier run stopped. The blob stays until DropDownload or a prune.
func (s *Store) Download(ctx context.Context, src image.Source, desc v1.Descriptor, task progress.Task) (*os.File, error) {
	if err := image.CheckDigest(desc.Digest); err != nil {
		return nil, err
	}
	lock, err := s.LockKeys(ctx, "blob "+image.Short(desc.Digest), "blob:"+string(desc.Digest))
	if err != nil {
		return nil, err
	}
	defer lock.Unlock()
	path := s.downloadPath(desc.Digest)
	if _, ok := src.(image.ResumableSource); !ok {
		_ = os.Remove(path) // rather than truncate what another process may be reading
	}
	err = s.fetch(ctx, src, desc, path, s.scratch.Guard(), func(r io.Reader) error {
		_, err := io.Copy(io.Discard, progress.Reader(ctx, task, r))
		return err
	})
	if err != nil {
		return nil, err
	}
	return disk.Open(path)
}

// DropDownload frees what Download kept. The digest must be valid.
func (s *Store) DropDownload(d digest.Digest) { _ = os.Remove(s.downloadPath(d)) }
