package resolve

import (
	"context"
	"errors"
	"fmt"
	"os"
	"slices"

	"github.com/sheaf/sheaf/internal/delta"
	"github.com/sheaf/sheaf/internal/image"
	"github.com/sheaf/sheaf/internal/image/trust"
	"github.com/sheaf/sheaf/internal/progress"
	"github.com/sheaf/sheaf/internal/store"
	"github.com/sheaf/sheaf/internal/view/podman"
)

// BaseKind is a kind of place where a delta's old image may be.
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
	// ReadOnly is for a caller that will not write the new image there.
	ReadOnly bool
}

// ErrOldImageNotStored says that a delta's old image was sought in the store in vain.
var ErrOldImageNotStored = errors.New("is not in the store")

// systemOSTreeRepo is where a bootc host has its installed images.
const systemOSTreeRepo = "/ostree/repo"

// OpenBase opens what d applies to. If that is not needed, it need not be found.
func (r *Resolver) OpenBase(ctx context.Context, d *delta.Delta, where BaseOptions, needed bool) (base delta.Base, err error) {
	switch where.Kind {
	case FromImage:
		// The key is for the new image. The old one only lends its bytes.
		old := *r
		old.Platform, old.Signers = d.Platform(), trust.Signers{}
		o, err := old.Read(ctx, image.ParseRef(where.Location), StoreOrFile)
		if err != nil {
			return base, err
		}
		return delta.Base{Image: o.Image}, nil
	case FromDirectory:
		base, err = delta.DirectoryBase(where.Location)
	case FromOSTreeRepo:
		base, err = r.openOSTreeBase(ctx, where.Location, d.Manifest)
	case FromContainerStorage:
		if d.SourceID == "" {
			return base, fmt.Errorf("the delta does not state the ID of its old image, which so %w", delta.ErrNoOldImage)
		}
		base.Image, err = podman.OpenByID(ctx, podman.Location{Root: where.Location, ReadOnly: where.ReadOnly}, d.SourceID)
	default:
		return r.findBase(ctx, d, needed)
	}
	if err != nil {
		return base, fmt.Errorf("look for %s in %s: %w", d.NeededImage(), where.Location, err)
	}
	if base.Files != nil {
		base = r.withObjects(ctx, d, base)
	}
	return base, nil
}

func (r *Resolver) findBase(ctx context.Context, d *delta.Delta, needed bool) (delta.Base, error) {
	st, err := r.Store(ctx)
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
		base, err := r.OpenBase(ctx, d, BaseOptions{Kind: FromOSTreeRepo, Location: systemOSTreeRepo}, true)
		if err != nil {
			err = fmt.Errorf("%w; nor is it in the store", err)
		}
		return base, err
	}
	return delta.Base{}, fmt.Errorf("it needs %s, which %w", d.NeededImage(), ErrOldImageNotStored)
}
