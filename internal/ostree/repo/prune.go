package repo

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"time"

	"github.com/sheaf/sheaf/internal/disk"
	"github.com/sheaf/sheaf/internal/ostree/object"
)

// PruneOptions says what to keep.
type PruneOptions struct {
	// RefsOnly keeps only the commits that refs lead to. Without it, every commit stays.
	RefsOnly bool
	// Depth is how many parents of each ref's commit stay; all if negative.
	Depth int
	// Expendable, without RefsOnly, picks commits that stay only if a ref leads to them.
	Expendable func(object.Checksum) bool
	DryRun     bool
}

// PruneResult counts what Prune found and removed, or would remove.
type PruneResult struct {
	Objects    int   `json:"objects"`
	Deleted    int   `json:"deleted"`
	BytesFreed int64 `json:"bytes_freed"`
}

// Prune deletes unreachable objects, and static deltas to commits that are gone.
// A ref or a tree that cannot be read stops it before it deletes anything. It
// needs no free space.
func (r *Repo) Prune(ctx context.Context, opts PruneOptions) (PruneResult, error) {
	lock, err := r.Lock(ctx, disk.Exclusive)
	if err != nil {
		return PruneResult{}, fmt.Errorf("prune %s: %w", r.dir, err)
	}
	defer lock.Unlock()
	var all []object.Name
	for name, err := range r.Objects("") {
		if err != nil {
			return PruneResult{}, fmt.Errorf("prune %s: %w", r.dir, err)
		}
		all = append(all, name)
	}
	keep, err := r.reachable(ctx, all, opts)
	if err != nil {
		return PruneResult{}, fmt.Errorf("prune %s: %w; nothing was deleted", r.dir, err)
	}
	result, err := r.sweep(ctx, all, keep, opts.DryRun)
	if err == nil && !opts.DryRun {
		err = errors.Join(r.pruneDeltas(), r.removeStaleStaging(time.Now().Add(time.Hour)))
	}
	if err != nil {
		return result, fmt.Errorf("prune %s: %w", r.dir, err)
	}
	return result, nil
}

// heads returns the commit of every ref, the mirrors of collections included.
func (r *Repo) heads() ([]object.Checksum, error) {
	branches, err := r.Branches("")
	if err != nil {
		return nil, err
	}
	var heads []object.Checksum
	for _, b := range branches {
		heads = append(heads, b.Commit)
	}
	mirrors, err := r.filesBelow("refs/mirrors")
	for _, name := range mirrors {
		head, err := r.readRefFile("refs/mirrors/" + name)
		if err != nil {
			return nil, err
		}
		heads = append(heads, head)
	}
	return heads, err
}

func (r *Repo) reachable(ctx context.Context, all []object.Name, opts PruneOptions) (Set, error) {
	heads, err := r.heads()
	if err != nil {
		return nil, err
	}
	if !opts.RefsOnly {
		opts.Depth = -1
		for _, name := range all {
			if name.Type == object.TypeCommit && (opts.Expendable == nil || !opts.Expendable(name.Checksum)) {
				heads = append(heads, name.Checksum)
			}
		}
	}
	keep := Set{}
	for _, head := range heads {
		depth := 0
		for rev, err := range r.History(head) {
			if err != nil {
				return nil, err
			}
			if !keep.Add(rev.Checksum.As(object.TypeCommit)) && opts.Depth < 0 {
				break
			}
			keep.Add(rev.Checksum.As(object.TypeCommitMeta))
			forgive := func(err error) bool { return errors.Is(err, fs.ErrNotExist) && r.IsPartial(rev.Checksum) }
			if err := r.Mark(ctx, rev.Root, keep, forgive); err != nil {
				return nil, fmt.Errorf("commit %s: %w", rev.Checksum, err)
			}
			if depth++; opts.Depth >= 0 && depth > opts.Depth {
				break
			}
		}
	}
	return keep, nil
}

// sweep deletes commits first, durably, so that a crash cannot leave one whose
// tree is half gone.
func (r *Repo) sweep(ctx context.Context, all []object.Name, keep Set, dryRun bool) (PruneResult, error) {
	var result PruneResult
	for _, commits := range []bool{true, false} {
		for _, name := range all {
			if commits != (name.Type == object.TypeCommit) {
				continue
			}
			if result.Objects++; keep.Has(name) {
				continue
			}
			info, err := os.Lstat(r.ObjectPath(name))
			if err = errors.Join(err, context.Cause(ctx)); err == nil && !dryRun {
				err = r.deleteObject(name)
			}
			if err != nil {
				return result, err
			}
			result.Deleted++
			result.BytesFreed += info.Size()
		}
	}
	return result, nil
}

func (r *Repo) deleteObject(name object.Name) error {
	path := r.ObjectPath(name)
	if err := disk.RemoveAll(path); err != nil || name.Type != object.TypeCommit {
		return err
	}
	if err := disk.SyncDir(filepath.Dir(path)); err != nil {
		return err
	}
	return disk.Remove(r.path(partialMarker(name.Checksum)))
}

func (r *Repo) pruneDeltas() error {
	deltas, err := r.Deltas()
	for _, id := range deltas {
		if !r.Has(id.To.As(object.TypeCommit)) {
			err = errors.Join(err, disk.RemoveAll(filepath.Clean(r.path(id.Path("")))))
		}
	}
	return err
}
