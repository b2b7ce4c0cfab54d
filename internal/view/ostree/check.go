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
	want, wantErr := v.expected(ctx, img)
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
	if err := checkObjects(ctx, r, append([]repo.Ref{anchor(img.Image)}, bootc.RefsOfLayers(img.Manifest)...)); err != nil {
		return err
	}
	// If it is the pool that is damaged, the store's check says so, and this copy may be the good one.
	if (wantErr != nil || sum != want) && v.checkPool(ctx, img) == nil {
		return cmp.Or(wantErr, fmt.Errorf("ref %s names commit %s, which is not this image's", anchor(img.Image), sum))
	}
	return cmp.Or(v.checkNames(r, img, sum), context.Cause(ctx))
}

// expected returns the checksum that an image's commit should have. One that the
// first release made is held to that release's rules.
func (v *View) expected(ctx context.Context, img *view.Image) (object.Checksum, error) {
	by := arrange
	if r, err := repo.Open(v.dir); err == nil {
		if _, c, err := r.ResolveCommit(anchor(img.Image).Name); err == nil && c.Metadata.Text(keyRules) == firstRules {
			by = arrangeAsFirst
		}
	}
	a, err := by(img)
	if err != nil {
		return object.Checksum{}, unfit(err)
	}
	ctx, sink := progress.With(ctx, nil), commit.Remember(commit.Dry{Jobs: v.Jobs})
	sum, err := writeImage(ctx, sink, img, a)
	if err == nil && a.Base != nil {
		_, err = writeLayer(ctx, sink, a, 0) // which may find the image unfit
	}
	return sum, unfit(err)
}

func (v *View) checkNames(r *repo.Repo, img *view.Image, sum object.Checksum) error {
	for _, name := range img.Names {
		ref := bootc.ImageRef(name)
		switch got, _ := r.ReadRef(ref); {
		case isForeign(r, ref) || r.CheckRefFits(ref) != nil:
		case nameable(r, img.Image) && got != sum:
			return fmt.Errorf("ref %s does not name commit %s", ref, sum)
		case !nameable(r, img.Image) && got == sum && isSysroot(r):
			return fmt.Errorf("ref %s has no refs for its layers, which stops bootc", ref)
		}
	}
	return nil
}

// checkObjects reads, once, each object of the commits of those refs that exist.
func checkObjects(ctx context.Context, r *repo.Repo, refs []repo.Ref) error {
	objects := repo.Set{}
	var roots []object.Dir
	for _, ref := range refs {
		sum, err := r.ReadRef(ref)
		if err != nil {
			return err
		} else if sum.IsZero() {
			continue
		}
		c, err := r.ReadCommit(sum)
		if err != nil {
			return err
		}
		if err := r.Mark(ctx, c.Root, objects, nil); err != nil {
			return err
		}
		roots = append(roots, c.Root)
	}
	damaged, err := r.CheckObjects(ctx, objects)
	for _, root := range roots {
		if err != nil || len(damaged) == 0 {
			break
		}
		err = r.Walk(ctx, repo.Root(root), func(n repo.Node) error {
			for _, name := range []object.Name{n.File.As(object.TypeFile), n.Dir.Meta.As(object.TypeDirMeta), n.Dir.Tree.As(object.TypeDirTree)} {
				if damage := damaged[name]; damage != nil {
					return fmt.Errorf("%q: %w", n.Path, damage)
				}
			}
			return nil
		})
	}
	return err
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
	return unfit(v.build(ctx, r, img))
}
