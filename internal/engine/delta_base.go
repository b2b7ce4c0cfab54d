package engine

import (
	"context"
	"errors"
	"fmt"
	"os"
	"slices"

	"github.com/sheaf/sheaf/internal/delta"
	"github.com/sheaf/sheaf/internal/progress"
	"github.com/sheaf/sheaf/internal/store"
	"github.com/sheaf/sheaf/internal/view/podman"
)

// BaseKind is a kind of place where a delta's old image may be. Its value is
// the name of the flag that chooses it.
type BaseKind string

// The kinds.
const (
	FromImage            BaseKind = "from"
	FromDirectory        BaseKind = "directory"
	FromOSTreeRepo       BaseKind = "ostree-repo"
	FromContainerStorage BaseKind = "container-storage"
)

// BaseOptions say where a delta's old image is. With no Kind it is sought in
// the store, and then in the machine's ostree repository.
type BaseOptions struct {
	Kind     BaseKind
	Location string
}

// systemOSTreeRepo is where a bootc host has its installed images.
const systemOSTreeRepo = "/ostree/repo"

// openBase opens what d applies to. If that is not needed, it need not be found.
func (e *Engine) openBase(ctx context.Context, d *delta.Delta, where BaseOptions, needed bool, opts OpenOptions) (base delta.Base, err error) {
	switch where.Kind {
	case FromImage:
		opts.Platform = d.Platform()
		base.Image, err = e.OpenImage(ctx, where.Location, opts)
		return base, err
	case FromDirectory:
		base, err = delta.DirectoryBase(where.Location)
	case FromOSTreeRepo:
		base, err = e.openOSTreeBase(ctx, where.Location, d.SourceID)
	case FromContainerStorage:
		if d.SourceID == "" {
			return base, errors.New("the delta does not state the ID of its old image; name that with --from containers-storage:NAME")
		}
		base.Image, err = podman.OpenByID(ctx, podman.Location{Root: where.Location}, d.SourceID)
	default:
		return e.findBase(ctx, d, needed)
	}
	if err != nil {
		return base, fmt.Errorf("look for %s in %s: %w", d.NeededImage(), where.Location, err)
	}
	return base, nil
}

func (e *Engine) findBase(ctx context.Context, d *delta.Delta, needed bool) (delta.Base, error) {
	st, err := e.ExistingStore(ctx)
	if errors.Is(err, os.ErrPermission) {
		progress.Debugf(ctx, "not looking in the store: %v", err)
	} else if err != nil {
		return delta.Base{}, err
	}
	if st != nil {
		records, err := st.Records()
		if err != nil {
			return delta.Base{}, err
		}
		// The very manifest is best: it may have the layers' blobs and loose blobs.
		i := slices.IndexFunc(records, func(r store.Record) bool { return r.Digest() == d.Source })
		if i < 0 && d.SourceID != "" {
			i = slices.IndexFunc(records, func(r store.Record) bool { return r.ID() == d.SourceID })
		}
		if i >= 0 {
			img, err := st.Load(ctx, records[i])
			return delta.Base{Image: img}, err
		}
	}
	if !needed {
		return delta.Base{}, nil
	}
	if _, err := os.Stat(systemOSTreeRepo); err == nil {
		base, err := e.openBase(ctx, d, BaseOptions{FromOSTreeRepo, systemOSTreeRepo}, true, OpenOptions{})
		if err != nil {
			err = fmt.Errorf("%w; nor is it in the store", err)
		}
		return base, err
	}
	return delta.Base{}, fmt.Errorf("it needs %s, which is not in the store; pull or load that first, or name it with --from", d.NeededImage())
}
