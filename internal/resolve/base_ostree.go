package resolve

import (
	"context"

	"github.com/sheaf/sheaf/internal/delta"
	"github.com/sheaf/sheaf/internal/delta/codec"
	"github.com/sheaf/sheaf/internal/disk"
	"github.com/sheaf/sheaf/internal/ostree/bootc"
)

// ostreeFiles are a delta's old files, in an ostree repository that is locked
// against prunes until Close.
type ostreeFiles struct {
	objects objects
	files   bootc.Files
	lock    *disk.Lock
}

func (r *Resolver) openOSTreeBase(ctx context.Context, dir string, d *delta.Manifest) (base delta.Base, err error) {
	source, err := OSTreeRepo(dir, r.Scratch)
	if err != nil {
		return base, err
	}
	lock, err := source.LockForReading(ctx)
	if err != nil {
		return base, err
	}
	var files bootc.Files
	commit, err := bootc.FindImage(source, d.SourceID, d.Source)
	if err == nil {
		files, err = bootc.ListFiles(ctx, source, commit.Root)
	}
	if err != nil {
		lock.Unlock()
		return base, err
	}
	return delta.Base{Files: ostreeFiles{objects{ctx, source, r.Scratch.Dir}, files, lock}}, nil
}

func (f ostreeFiles) Open(path string) (codec.File, error) {
	if name, ok := objectAt(path); ok {
		return f.objects.open(name)
	}
	sum, err := f.files.Find(path)
	if err != nil {
		return nil, err
	}
	return f.objects.content(sum)
}

func (f ostreeFiles) Close() error {
	f.lock.Unlock()
	return nil
}
