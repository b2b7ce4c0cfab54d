package download

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"io"
	"os"

	v1 "github.com/opencontainers/image-spec/specs-go/v1"

	"github.com/sheaf/sheaf/internal/disk"
	"github.com/sheaf/sheaf/internal/image"
	"github.com/sheaf/sheaf/internal/progress"
)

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
func receive(ctx context.Context, src image.Source, desc v1.Descriptor, path string, guard *disk.Guard) (*incoming, error) {
	var held int64
	if src.Resume != nil {
		held = heldAt(path, desc)
	}
	if held > 0 && desc.Size == image.UnknownSize && image.VerifyFile(ctx, path, desc, nil) == nil {
		desc.Size = held
	}
	in := &incoming{resumed: held > 0}
	rest := io.NopCloser(bytes.NewReader(nil))
	var err error
	if held == 0 {
		rest, err = src.Blob(ctx, desc)
	} else if held != desc.Size {
		rest, err = src.Resume(ctx, desc, held)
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

// Stream passes a verified blob through consume, which must read it to its end,
// and leaves it at path unless that is empty. If what an earlier run left turns
// out to be wrong, or the source has another copy than the wrong one, it starts
// once more from nothing. The caller must have path to itself.
func Stream(ctx context.Context, src image.Source, desc v1.Descriptor, path string, guard *disk.Guard, consume func(io.Reader) error) error {
	in, err := receive(ctx, src, desc, path, guard)
	if err != nil {
		return err
	}
	err = consume(in)
	_ = in.source.Close()
	if in.file != nil {
		in.file.StartWriteback()
		err = cmp.Or(err, in.file.Close())
	}
	if err == nil || in.broken || ctx.Err() != nil || in.file != nil && os.Remove(path) != nil || disk.IsFull(err) {
		return err
	}
	if in.resumed {
		progress.Infof(ctx, "the part of blob %s that an earlier run left is of no use; fetching it whole", image.Short(desc.Digest))
	} else if src.Reject == nil || !src.Reject(ctx, desc.Digest) {
		return err
	}
	return Stream(ctx, src, desc, path, guard, consume)
}
