package ostree

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"path/filepath"

	"github.com/sheaf/sheaf/internal/disk"
	"github.com/sheaf/sheaf/internal/ostree/bootc"
	"github.com/sheaf/sheaf/internal/ostree/commit"
	"github.com/sheaf/sheaf/internal/ostree/object"
	"github.com/sheaf/sheaf/internal/ostree/repo"
	"github.com/sheaf/sheaf/internal/progress"
	"github.com/sheaf/sheaf/internal/view"
)

// Check implements view.View. Sound objects are not enough: it works out from the
// pool which commit the image should have.
func (v *View) Check(ctx context.Context, img *view.Image) error {
	want, wantErr := write(progress.With(ctx, nil), commit.Dry{Jobs: v.Jobs}, img)
	if errors.Is(wantErr, view.ErrUnfit) {
		return wantErr
	}
	r, err := repo.Open(v.dir)
	if errors.Is(err, repo.ErrNotRepository) {
		return view.ErrMissing
	} else if err != nil {
		return err
	}
	sum, err := r.ReadRef(anchor(img.Image))
	if err != nil {
		return err
	}
	if sum.IsZero() {
		return view.ErrMissing
	}
	r.Jobs = v.Jobs
	if err := checkObjects(ctx, r, sum); err != nil {
		return err
	}
	// If it is the pool that is damaged, the store's check says so, and this copy may be the good one.
	if (wantErr != nil || sum != want) && v.checkPool(ctx, img) == nil {
		return cmp.Or(wantErr, fmt.Errorf("ref %s names commit %s, which is not this image's", anchor(img.Image), sum))
	}
	for _, name := range img.Names {
		ref := bootc.ImageRef(name)
		if got, _ := r.ReadRef(ref); got != sum && !isForeign(r, ref) && r.CheckRefFits(ref) == nil {
			return fmt.Errorf("ref %s does not name commit %s", ref, sum)
		}
	}
	return context.Cause(ctx)
}

func checkObjects(ctx context.Context, r *repo.Repo, sum object.Checksum) error {
	c, err := r.ReadCommit(sum)
	if err != nil {
		return err
	}
	objects := repo.Set{}
	if err := r.Mark(ctx, c.Root, objects, nil); err != nil {
		return err
	}
	damaged, err := r.CheckObjects(ctx, objects)
	if err != nil || len(damaged) == 0 {
		return err
	}
	return r.Walk(ctx, repo.Root(c.Root), func(n repo.Node) error {
		for _, name := range []object.Name{n.File.As(object.TypeFile), n.Dir.Meta.As(object.TypeDirMeta), n.Dir.Tree.As(object.TypeDirTree)} {
			if damage := damaged[name]; damage != nil {
				return fmt.Errorf("%q: %w", n.Path, damage)
			}
		}
		return nil
	})
}

func (v *View) checkPool(ctx context.Context, img *view.Image) error {
	t, err := img.Tree()
	if err != nil {
		return err
	}
	return commit.CheckPool(ctx, t, v.Jobs)
}

// Repair implements view.View. Other images that had a corrupt object are marked
// partial, which makes Add rebuild them.
func (v *View) Repair(ctx context.Context, img *view.Image) error {
	if err := v.checkPool(ctx, img); err != nil {
		return err
	}
	r, err := v.create()
	if errors.Is(err, repo.ErrBadConfig) {
		config := filepath.Join(v.dir, "config")
		progress.Warnf(ctx, "%v; it is kept as config.damaged", err)
		if err = disk.Rename(config, config+".damaged"); err == nil {
			r, err = v.create()
		}
	}
	if err != nil {
		return err
	}
	if !v.swept {
		if _, err := r.Fsck(ctx, true); err != nil {
			return err
		}
		v.swept = true
	}
	return v.build(ctx, r, img)
}
