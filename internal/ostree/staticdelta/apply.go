package staticdelta

import (
	"bytes"
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"slices"
	"strconv"

	"golang.org/x/sync/errgroup"

	"github.com/sheaf/sheaf/internal/disk"
	"github.com/sheaf/sheaf/internal/format/lz/xz"
	"github.com/sheaf/sheaf/internal/ostree/object"
	"github.com/sheaf/sheaf/internal/ostree/repo"
	"github.com/sheaf/sheaf/internal/progress"
)

// The first byte of a part's file says how the rest is compressed.
const (
	uncompressed = 0
	xzCompressed = 'x'
)

// partsAtOnce bounds memory: each part that is being unpacked holds an xz dictionary.
const partsAtOnce = 2

// A Fetcher passes one of a delta's files to read, and may do so again if the
// transfer fails.
type Fetcher func(ctx context.Context, file string, read func(io.Reader) error) error

// ApplyParts adds the objects in the delta's parts to txn. It fetches no part
// whose objects are all there. The commit and the fallbacks are left to the caller.
func (s *Superblock) ApplyParts(ctx context.Context, txn *repo.Txn, fetch Fetcher) error {
	var needed []int
	var total uint64
	for i, part := range s.Parts {
		if slices.ContainsFunc(part.Objects, func(name object.Name) bool { return !txn.Has(name) }) {
			needed, total = append(needed, i), total+part.Size
		}
	}
	task := progress.Start(ctx, "applying static delta", int64(total))
	defer task.Done()
	group, ctx := errgroup.WithContext(ctx)
	group.SetLimit(partsAtOnce)
	for _, i := range needed {
		group.Go(func() error {
			if err := s.Parts[i].apply(ctx, txn, task, strconv.Itoa(i), fetch); err != nil {
				return fmt.Errorf("part %d: %w", i, err)
			}
			return nil
		})
	}
	return group.Wait()
}

func (p Part) apply(ctx context.Context, txn *repo.Txn, task progress.Task, file string, fetch Fetcher) (err error) {
	var plain *repo.Random
	read := func(r io.Reader) (err error) {
		plain, err = txn.Spool(txn.ScratchDir(), func(w io.Writer) error { return p.unpack(w, progress.Reader(ctx, task, r)) })
		return err
	}
	if p.Inline != nil {
		err = read(bytes.NewReader(p.Inline))
	} else {
		err = fetch(ctx, file, read)
	}
	if err != nil {
		return err
	}
	defer plain.Close()
	return execute(ctx, txn, plain.SectionReader, p.Objects)
}

func (p Part) unpack(w io.Writer, r io.Reader) error {
	hasher := object.Hasher{Hash: sha256.New()}
	r = io.TeeReader(io.LimitReader(r, int64(p.Size)), hasher)
	var kind [1]byte
	_, err := io.ReadFull(r, kind[:])
	switch {
	case err != nil:
	case kind[0] == xzCompressed:
		err = xz.Decompress(w, r)
		w = io.Discard
	case kind[0] != uncompressed:
		err = fmt.Errorf("unknown compression %q", kind[0])
	}
	if err == nil {
		_, err = repo.Copy(w, r)
	}
	if err == nil && hasher.Checksum() != p.Checksum {
		err = fmt.Errorf("it has checksum %s, and the superblock says %s", hasher.Checksum(), p.Checksum)
	}
	return err
}

// ApplyOffline adds the commit of the delta at path, which is its directory or
// its superblock. It moves no ref.
func ApplyOffline(ctx context.Context, r *repo.Repo, path string) (object.Checksum, error) {
	dir, file := filepath.Dir(path), filepath.Base(path)
	if info, err := os.Stat(path); err == nil && info.IsDir() {
		dir, file = path, repo.SuperblockFile
	}
	fetch := func(_ context.Context, file string, read func(io.Reader) error) error {
		f, err := repo.OpenIn(dir, file)
		if err != nil {
			return err
		}
		defer f.Close()
		return read(f)
	}
	var s *Superblock
	err := fetch(ctx, file, func(r io.Reader) error {
		data, err := disk.ReadAtMost(r, MaxSuperblock)
		if err == nil {
			s, err = DecodeSuperblock(data)
		}
		if err != nil {
			return fmt.Errorf("not the superblock of a static delta: %w", err)
		}
		return nil
	})
	if err == nil {
		err = s.applyWhole(ctx, r, fetch)
	}
	if err != nil {
		return object.Checksum{}, fmt.Errorf("apply static delta %s: %w", path, err)
	}
	return s.ID.To, nil
}

func (s *Superblock) applyWhole(ctx context.Context, r *repo.Repo, fetch Fetcher) error {
	commit, err := object.DecodeCommit(s.Commit)
	if err != nil {
		return err
	}
	txn, err := r.Begin(ctx)
	if err != nil {
		return err
	}
	defer txn.Close()
	if from := s.ID.From; !from.IsZero() && !r.Has(from.As(object.TypeCommit)) {
		return fmt.Errorf("it needs commit %s, which %s does not have", from, r.Dir())
	}
	if slices.ContainsFunc(s.Fallbacks, func(f Fallback) bool { return !r.Has(f.Name) }) {
		return ErrFallbacks
	}
	if err := s.ApplyParts(ctx, txn, fetch); err != nil {
		return err
	}
	if err := txn.CheckComplete(ctx, commit.Root); err != nil {
		return err
	}
	if err := txn.Receive(s.ID.To.As(object.TypeCommit), s.Commit); err != nil {
		return err
	}
	txn.SetDetached(s.ID.To, s.Detached)
	return txn.Commit(ctx)
}

// ErrFallbacks says that a delta cannot be applied offline.
var ErrFallbacks = errors.New("it leaves large files to be pulled")
