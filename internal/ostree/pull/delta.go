package pull

import (
	"context"
	"errors"
	"fmt"
	"io"
	"time"

	"github.com/sheaf/sheaf/internal/disk"
	"github.com/sheaf/sheaf/internal/ostree/object"
	"github.com/sheaf/sheaf/internal/ostree/repo"
	"github.com/sheaf/sheaf/internal/ostree/staticdelta"
	"github.com/sheaf/sheaf/internal/progress"
)

// tryDelta gets as much of a commit as it can by static delta. Objects are the
// truth, so a delta that fails costs only a warning, unless one is required.
func (p *puller) tryDelta(ctx context.Context, current, to object.Checksum) error {
	if p.opts.DisableDeltas || p.complete(to) {
		return nil
	}
	offered, err := p.deltasTo(ctx, to)
	if delta, found := p.chooseDelta(offered, current); found {
		if err = p.applyDelta(ctx, delta); err != nil {
			err = fmt.Errorf("static delta %s: %w", delta, err)
		}
	} else if err == nil && p.opts.RequireDeltas {
		err = fmt.Errorf("its summary lists no static delta to %s from a commit that is here", to)
	}
	if err == nil || p.opts.RequireDeltas || ctx.Err() != nil || disk.IsFull(err) {
		return err
	}
	progress.Warnf(ctx, "%v; fetching objects instead", err)
	return nil
}

func (p *puller) complete(commit object.Checksum) bool {
	return p.txn.Repo.Has(commit.As(object.TypeCommit)) && !p.txn.IsPartial(commit)
}

// chooseDelta prefers the delta from the newest commit that is here. One from
// nothing is worth having only if there is no older version to share files with.
func (p *puller) chooseDelta(offered []object.ListedDelta, current object.Checksum) (best object.ListedDelta, found bool) {
	var newest time.Time
	for _, delta := range offered {
		if delta.From.IsZero() {
			if !found && (current.IsZero() || p.opts.RequireDeltas) {
				best, found = delta, true
			}
			continue
		}
		if from, err := p.txn.ReadCommit(delta.From); err == nil && p.complete(delta.From) && (best.From.IsZero() || from.Time.After(newest)) {
			best, found, newest = delta, true, from.Time
		}
	}
	return best, found
}

func (p *puller) applyDelta(ctx context.Context, delta object.ListedDelta) error {
	data, err := p.content.readAll(ctx, delta.Path(repo.SuperblockFile), object.MaxMetadataSize)
	if err != nil {
		return err
	}
	if object.Sum(data) != delta.Superblock {
		return errors.New("its superblock does not have the checksum that the summary gives")
	}
	superblock, err := staticdelta.DecodeSuperblock(data)
	if err == nil && superblock.ID != delta.DeltaID {
		err = fmt.Errorf("its superblock is that of %s", superblock.ID)
	}
	if err != nil {
		return err
	}
	err = superblock.ApplyParts(ctx, p.txn, func(ctx context.Context, file string, read func(io.Reader) error) error {
		return p.content.fetch(ctx, delta.Path(file), read)
	})
	if err == nil {
		p.result.Deltas = append(p.result.Deltas, delta.DeltaID)
	}
	return err
}
