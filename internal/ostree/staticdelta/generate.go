package staticdelta

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strconv"

	"github.com/sheaf/sheaf/internal/disk"
	"github.com/sheaf/sheaf/internal/ostree/object"
	"github.com/sheaf/sheaf/internal/ostree/repo"
	"github.com/sheaf/sheaf/internal/progress"
)

// Options shape a delta. Sizes are in bytes.
type Options struct {
	// PartSize bounds a part before compression, unless it holds a single object.
	PartSize int64
	// MaxPatchSize is the largest file that may use bsdiff. Larger ones use plain copies.
	MaxPatchSize int64
	// FallbackSize, unless 0, is the size above which a file that resembles no old
	// one is left out, for clients to fetch by itself.
	FallbackSize int64
	// Inline puts the parts inside the superblock.
	Inline bool
	// Filename, if set, is where the superblock goes in place of the repository.
	// The parts go beside it.
	Filename string
}

// Result describes a delta that was written.
type Result struct {
	object.DeltaID
	Size      int64 `json:"size"` // of the superblock and parts
	Parts     int   `json:"parts"`
	Fallbacks int   `json:"fallbacks"`
}

type generator struct {
	Options
	repo    *repo.Repo
	scratch string // the directory that the delta goes to
}

// Generate writes the delta id. The same commits and options give the same bytes.
func Generate(ctx context.Context, r *repo.Repo, id object.DeltaID, opts Options) (Result, error) {
	result, err := (&generator{Options: opts, repo: r}).run(ctx, id)
	if err != nil {
		return result, fmt.Errorf("generate static delta %s: %w", id, err)
	}
	return result, nil
}

func (g *generator) run(ctx context.Context, id object.DeltaID) (Result, error) {
	lock, err := g.repo.LockForReading(ctx)
	if err != nil {
		return Result{}, err
	}
	defer lock.Unlock()
	s := &Superblock{ID: id}
	oldRoot, newRoot, err := g.readCommits(s)
	if err != nil {
		return Result{}, err
	}
	if g.Filename == "" {
		if g.Filename, err = g.repo.Prepare(id.Path(repo.SuperblockFile)); err != nil {
			return Result{}, err
		}
	} else if info, err := os.Stat(g.Filename); err == nil && info.IsDir() {
		g.Filename = filepath.Join(g.Filename, repo.SuperblockFile)
	}
	g.scratch = filepath.Dir(g.Filename)
	if _, err := strconv.Atoi(filepath.Base(g.Filename)); err == nil {
		return Result{}, fmt.Errorf("%s could be the name of a part; choose another", g.Filename)
	}
	items, err := g.plan(ctx, oldRoot, newRoot)
	if err != nil {
		return Result{}, err
	}
	return g.write(ctx, s, g.pack(s, items))
}

func (g *generator) readCommits(s *Superblock) (oldRoot *object.Dir, newRoot object.Dir, err error) {
	if !s.ID.From.IsZero() {
		from, err := g.repo.ReadCommit(s.ID.From)
		if err != nil {
			return nil, newRoot, err
		}
		oldRoot = &from.Root
	}
	if s.Commit, err = g.repo.ReadMetadata(s.ID.To.As(object.TypeCommit)); err != nil {
		return nil, newRoot, err
	}
	if s.Detached, err = g.repo.ReadDetached(s.ID.To); err != nil {
		return nil, newRoot, err
	}
	to, err := object.DecodeCommit(s.Commit)
	return oldRoot, to.Root, err
}

// pack divides items into parts, and lists in s those that are left out.
func (g *generator) pack(s *Superblock, items []*item) [][]*item {
	slices.SortStableFunc(items, func(a, b *item) int { return cmp.Compare(a.method, b.method) })
	var parts [][]*item
	var filled int64
	for _, it := range items {
		if size := it.header.Size; it.method == whole && g.FallbackSize > 0 && size > g.FallbackSize {
			if info, err := os.Lstat(g.repo.ObjectPath(it.name)); err == nil {
				s.Fallbacks = append(s.Fallbacks, Fallback{it.name, uint64(info.Size()), uint64(size)})
				continue
			}
		}
		if filled += it.payloadSize(); len(parts) == 0 || filled > g.PartSize {
			parts, filled = append(parts, nil), it.payloadSize()
		}
		parts[len(parts)-1] = append(parts[len(parts)-1], it)
	}
	return parts
}

func (g *generator) write(ctx context.Context, s *Superblock, parts [][]*item) (Result, error) {
	s.Parts = make([]Part, len(parts))
	files := make([]*disk.Pending, len(parts))
	defer func() {
		for _, f := range files {
			if f != nil {
				f.Discard()
			}
		}
	}()
	order, total := make([]int, len(parts)), int64(0)
	for i, items := range parts {
		order[i] = i
		for _, it := range items {
			total += it.header.Size
		}
	}
	task := progress.Start(ctx, "compressing parts", total)
	defer task.Done()
	err := each(ctx, g.repo.Workers(), order, func(ctx context.Context, i int) (err error) {
		defer func() { task.Add(int64(s.Parts[i].Produces)) }()
		if g.Inline {
			var file bytes.Buffer
			s.Parts[i], err = g.writePart(ctx, &file, parts[i])
			s.Parts[i].Inline = file.Bytes()
		} else if files[i], err = disk.NewPending(filepath.Join(g.scratch, strconv.Itoa(i)), 0o644); err == nil {
			s.Parts[i], err = g.writePart(ctx, files[i], parts[i])
		}
		return err
	})
	if err != nil {
		return Result{}, err
	}
	return g.publish(s, files)
}

// publish puts the superblock in place last, so that none is ever beside the
// parts of another.
func (g *generator) publish(s *Superblock, files []*disk.Pending) (Result, error) {
	data, err := s.Encode()
	if err == nil && len(data) > MaxSuperblock {
		err = fmt.Errorf("%w of %d bytes", ErrTooLargeInline, MaxSuperblock)
	}
	result := Result{s.ID, int64(len(data)), len(s.Parts), len(s.Fallbacks)}
	if err == nil && !g.Inline {
		err = disk.Remove(g.Filename)
		for i := 0; err == nil && i < len(files); i++ {
			err = files[i].Commit()
			result.Size += int64(s.Parts[i].Size)
		}
	}
	if err != nil {
		return result, err
	}
	return result, disk.WriteFile(g.Filename, data, 0o644)
}

// ErrTooLargeInline says that the parts do not fit into the superblock.
var ErrTooLargeInline = errors.New("the superblock is over the limit")
