package engine

import (
	"context"
	"errors"
	"fmt"
	"os"
	"slices"

	"github.com/opencontainers/go-digest"

	"github.com/sheaf/sheaf/internal/delta"
	"github.com/sheaf/sheaf/internal/progress"
	"github.com/sheaf/sheaf/internal/store"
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
var systemOSTreeRepo = "/ostree/repo"

// A baseOpener finds the image with the config digest id in a directory.
type baseOpener func(ctx context.Context, e *Engine, dir string, id digest.Digest) (delta.Base, error)

var baseOpeners = map[BaseKind]baseOpener{}

func registerDeltaBase(kind BaseKind, open baseOpener) { baseOpeners[kind] = open }

func init() {
	registerDeltaBase(FromDirectory, func(_ context.Context, _ *Engine, dir string, _ digest.Digest) (delta.Base, error) {
		return delta.DirectoryBase(dir)
	})
}

// openBase opens what d applies to. If that is not needed, it need not be found.
func (e *Engine) openBase(ctx context.Context, d *delta.Delta, where BaseOptions, needed bool, opts OpenOptions) (delta.Base, error) {
	switch where.Kind {
	case "":
		return e.findBase(ctx, d, needed)
	case FromImage:
		opts.Platform = d.Platform()
		img, err := e.OpenImage(ctx, where.Location, opts)
		return delta.Base{Image: img}, err
	}
	open := baseOpeners[where.Kind]
	if open == nil {
		return delta.Base{}, fmt.Errorf("this build does not have --%s", where.Kind)
	}
	base, err := open(ctx, e, where.Location, d.SourceID)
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
