package store

import (
	"context"
	"errors"
	"io"
	"slices"

	"github.com/opencontainers/go-digest"

	"github.com/sheaf/sheaf/internal/disk"
	"github.com/sheaf/sheaf/internal/download"
	"github.com/sheaf/sheaf/internal/format/compression"
	"github.com/sheaf/sheaf/internal/image"
	"github.com/sheaf/sheaf/internal/progress"
	"github.com/sheaf/sheaf/internal/tree"
)

// A layer's parse stands in for its compressed blob: with the tar stream that
// the pool replays, it gives the blob back. Each is a file named by that blob.

func (s *Store) parsePath(blob digest.Digest) string { return s.Path(parsesDir, blob.Encoded()) }

// HasParse reports whether the store has the parse of a blob.
func (s *Store) HasParse(blob digest.Digest) bool {
	return image.CheckDigest(blob) == nil && disk.Exists(s.parsePath(blob))
}

// Parse opens a layer's parse, or fails with image.ErrNoBlob.
func (s *Store) Parse(_ context.Context, l image.Layer) (io.ReadCloser, error) {
	if !s.HasParse(l.Digest) {
		return nil, image.NoBlob(l.Digest)
	}
	return disk.Open(s.parsePath(l.Digest))
}

// IsExact reports whether the store can give a layer's blob back byte for byte.
func (s *Store) IsExact(l image.Layer) bool {
	return s.HasBlob(l.Digest) || s.HasLayer(l.DiffID) && (!l.IsCompressed() || s.HasParse(l.Digest))
}

// Inexact lists the layers of img whose blobs the store cannot give back.
func (s *Store) Inexact(img *image.Image) []image.Layer {
	return slices.DeleteFunc(img.DistinctBlobs(), s.IsExact)
}

// fromPool gives any layer from the pool, and never from a kept blob.
func (s *Store) fromPool() *image.Image {
	src := s.Source()
	src.BlobSource = image.Blobs{}
	return &image.Image{Source: src}
}

// AddParse keeps the parse of a layer that the pool has, once it has restored the
// layer's blob from it. That blob goes to restored. It is atomic and idempotent.
func (s *Store) AddParse(ctx context.Context, l image.Layer, parse io.Reader, restored io.Writer) error {
	if err := disk.MkdirAll(s.Path(parsesDir), 0o700); err != nil {
		return err
	}
	file, err := disk.NewPending(s.parsePath(l.Digest), 0o644)
	if err != nil {
		return err
	}
	defer file.Discard()
	// A parse that is larger than its blob is of no use, and so need not fit.
	size, err := io.Copy(s.scratch.Guard().Writer(file), io.LimitReader(progress.Reader(ctx, nil, parse), l.Size))
	if err != nil {
		return err
	}
	trial := s.fromPool()
	trial.Source.Parse = func(context.Context, image.Layer) (io.ReadCloser, error) {
		return tree.Section{In: file, Length: size}.Open()
	}
	if err := trial.Restore(ctx, restored, l, s.scratch.Workers()); err != nil {
		return err
	}
	return file.Commit()
}

// AddBlob keeps the compressed blob of a layer that the pool has. It is atomic and
// idempotent, and resumes as Add does.
func (s *Store) AddBlob(ctx context.Context, src image.Source, l image.Layer, task progress.Task) error {
	lock, err := s.LockKeys(ctx, "the same layers", "blob:"+string(l.Digest))
	if err != nil {
		return err
	}
	defer lock.Unlock()
	if s.HasBlob(l.Digest) {
		return nil
	}
	barrier, err := disk.NewBarrier(s.dir)
	if err != nil {
		return err
	}
	defer barrier.Close()
	path := s.Downloads().File(l.Digest)
	err = download.Stream(ctx, src, l.Descriptor, path, s.scratch.Guard(), func(blob io.Reader) error {
		plain, _, err := compression.NewReader(progress.Reader(ctx, task, blob))
		if err != nil {
			return err
		}
		defer plain.Close()
		_, err = io.Copy(io.Discard, image.VerifyTar(plain, l))
		return err
	})
	if err == nil {
		err = barrier.Sync()
	}
	if err == nil {
		err = disk.Rename(path, s.BlobPath(l.Digest))
	}
	if err != nil {
		return err
	}
	return disk.SyncDir(s.Path(blobsDir))
}

// KeepParses keeps the parses, or failing those the blobs, that src has for the
// layers of an image in the store. It returns the layers that are still not exact.
func (s *Store) KeepParses(ctx context.Context, img *image.Image, src image.Source) ([]image.Layer, error) {
	layers := s.Inexact(img)
	if len(layers) == 0 {
		return nil, nil
	}
	task := progress.Start(ctx, "check parses", image.TotalSize(layers))
	defer task.Done()
	err := image.EachLayer(ctx, layers, min(s.scratch.Workers(), image.ParsesAtOnce), func(ctx context.Context, _ int, l image.Layer) error {
		err := s.addParseFrom(ctx, src, l, progress.Writer(task, io.Discard))
		if err == nil || ctx.Err() != nil || disk.IsFull(err) {
			return err
		}
		hadParse, instead := !errors.Is(err, image.ErrNoBlob), s.AddBlob(ctx, src, l, task)
		switch {
		case !errors.Is(instead, image.ErrNoBlob):
			if hadParse {
				progress.Warnf(ctx, "passing over the parse of layer %s: %v", l, err)
			}
			return instead
		case hadParse:
			return err
		}
		return nil
	})
	return s.Inexact(img), err
}

func (s *Store) addParseFrom(ctx context.Context, src image.Source, l image.Layer, restored io.Writer) error {
	if src.Parse == nil {
		return image.NoBlob(l.Digest)
	}
	parse, err := src.Parse(ctx, l)
	if err != nil {
		return err
	}
	defer parse.Close()
	return s.AddParse(ctx, l, parse, restored)
}
