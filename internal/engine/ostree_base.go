package engine

import (
	"context"

	"github.com/opencontainers/go-digest"

	"github.com/sheaf/sheaf/internal/delta"
	"github.com/sheaf/sheaf/internal/delta/codec"
	"github.com/sheaf/sheaf/internal/disk"
	"github.com/sheaf/sheaf/internal/ostree/bootc"
	"github.com/sheaf/sheaf/internal/ostree/repo"
)

// ostreeFiles are a delta's old files, in an ostree repository that is locked
// against prunes until Close.
type ostreeFiles struct {
	lock *disk.Lock
	open func(path string) (*repo.Random, error)
}

func (e *Engine) openOSTreeBase(ctx context.Context, dir string, id digest.Digest) (base delta.Base, err error) {
	r, err := e.OSTreeRepo(dir)
	if err != nil {
		return base, err
	}
	lock, err := r.LockForReading(ctx)
	if err != nil {
		return base, err
	}
	var files bootc.Files
	commit, err := bootc.FindImage(r, id)
	if err == nil {
		files, err = bootc.ListFiles(ctx, r, commit.Root)
	}
	if err != nil {
		lock.Unlock()
		return base, err
	}
	scratch := e.Scratch(ctx, "").Dir
	return delta.Base{Files: ostreeFiles{lock, func(path string) (*repo.Random, error) {
		sum, err := files.Find(path)
		if err != nil {
			return nil, err
		}
		return r.OpenRandom(ctx, sum, scratch)
	}}}, nil
}

func (f ostreeFiles) Open(path string) (codec.File, error) {
	file, err := f.open(path)
	if err != nil {
		return nil, err
	}
	return file, nil
}

func (f ostreeFiles) Close() error {
	f.lock.Unlock()
	return nil
}
