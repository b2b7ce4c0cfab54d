package composefs

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io/fs"

	"golang.org/x/sync/errgroup"

	"github.com/sheaf/sheaf/internal/disk"
	"github.com/sheaf/sheaf/internal/format/fsverity"
	"github.com/sheaf/sheaf/internal/pool"
	"github.com/sheaf/sheaf/internal/progress"
	"github.com/sheaf/sheaf/internal/tree"
)

// sealWorkers is well above the number of cores, because the kernel writes each
// file's Merkle tree out before it returns, and a journal shares those waits.
const sealWorkers = 16

// objects returns the size of each object that a mount of b reads.
func (b *Built) objects() (sizes map[fsverity.Digest]int64, total int64) {
	sizes = map[fsverity.Digest]int64{}
	for _, n := range b.Tree.Walk() {
		if object, ok := n.Body.(tree.Object); ok && sizes[object.Digest()] == 0 {
			sizes[object.Digest()] = object.Size()
			total += object.Size()
		}
	}
	return sizes, total
}

// seal enables fs-verity on an image that is in the pool, and on its objects.
// It reports false, and has done nothing, if the filesystem cannot.
func (b *Built) seal(ctx context.Context, p *pool.Pool) (bool, error) {
	if err := sealObject(p, b.Digest); errors.Is(err, disk.ErrNoVerity) {
		return false, nil
	} else if err != nil {
		return false, err
	}
	sizes, total := b.objects()
	task := progress.Start(ctx, "enabling fs-verity", total)
	defer task.Done()
	group, groupCtx := errgroup.WithContext(ctx)
	group.SetLimit(sealWorkers)
	for d, size := range sizes {
		if groupCtx.Err() != nil {
			break
		}
		group.Go(func() error {
			defer task.Add(size)
			return sealObject(p, d)
		})
	}
	if err := group.Wait(); err != nil {
		return false, err
	}
	return true, context.Cause(ctx)
}

// sealObject is quick for an object that is sealed already.
func sealObject(p *pool.Pool, d fsverity.Digest) error {
	err := checkSeal(p, d)
	if !errors.Is(err, disk.ErrNoVerity) {
		return err
	}
	if err := disk.EnableVerity(p.ObjectPath(d), uint32(d.Algorithm())); err != nil {
		return err
	}
	return checkSeal(p, d)
}

// checkSeal fails unless the kernel enforces d for the object of that name.
func checkSeal(p *pool.Pool, d fsverity.Digest) error {
	f, err := disk.Open(p.ObjectPath(d))
	if errors.Is(err, fs.ErrNotExist) {
		return fmt.Errorf("object %.12s is missing: %w", d, pool.ErrDamaged)
	} else if err != nil {
		return err
	}
	defer f.Close()
	measured, err := disk.MeasureVerity(f)
	if err == nil && !bytes.Equal(measured, d.Bytes()) {
		return fmt.Errorf("object %.12s has the wrong content: %w", d, pool.ErrDamaged)
	}
	return err
}
