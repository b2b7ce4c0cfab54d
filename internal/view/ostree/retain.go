package ostree

import (
	"context"
	"errors"

	"github.com/sheaf/sheaf/internal/ostree/bootc"
	"github.com/sheaf/sheaf/internal/ostree/object"
	"github.com/sheaf/sheaf/internal/ostree/repo"
	"github.com/sheaf/sheaf/internal/pool"
	"github.com/sheaf/sheaf/internal/progress"
	"github.com/sheaf/sheaf/internal/view"
)

// Retain implements view.View. A commit that ostree has deployed keeps its
// objects, through the ref that ostree gives each deployment.
func (v *View) Retain(ctx context.Context, wanted []*view.Image) (removed int, err error) {
	r, err := repo.Open(v.dir)
	if errors.Is(err, repo.ErrNotRepository) {
		return 0, nil
	} else if err != nil {
		return 0, err
	}
	kept, named := map[repo.Ref]bool{}, map[repo.Ref]object.Checksum{}
	for _, img := range wanted {
		kept[anchor(img.Image)] = true
		if sum, _ := r.ReadRef(anchor(img.Image)); r.Has(sum.As(object.TypeCommit)) {
			for _, name := range img.Names {
				named[bootc.ImageRef(name)] = sum
			}
		}
	}
	// Removing comes first, since it needs no space.
	_, err = r.DeleteRefs(func(ref repo.Ref) bool {
		if ref.Under(anchors) && !kept[ref] {
			removed++
			return true
		}
		return ref.Under(bootc.ImageRefs) && named[ref].IsZero() && !isForeign(r, ref)
	})
	if err != nil {
		return 0, err
	}
	if err := collect(ctx, r); err != nil {
		return removed, err
	}
	moved, err := setNames(ctx, r, named)
	if err == nil && moved {
		err = collect(ctx, r)
	}
	return removed, err
}

// isForeign reports whether a ref leads to a commit that another program made.
// One that leads nowhere is of no use to anybody.
func isForeign(r *repo.Repo, ref repo.Ref) bool {
	sum, _ := r.ReadRef(ref)
	c, err := r.ReadCommit(sum)
	return err == nil && !isOurs(c) || err != nil && !repo.IsDamage(err)
}

// setNames points refs at commits, and reports whether it moved any from another.
func setNames(ctx context.Context, r *repo.Repo, named map[repo.Ref]object.Checksum) (moved bool, err error) {
	for ref, sum := range named {
		current, _ := r.ReadRef(ref)
		if current == sum || isForeign(r, ref) {
			continue
		}
		moved = moved || !current.IsZero()
		if err := r.SetRef(ctx, ref, sum); errors.Is(err, repo.ErrBadRef) || repo.IsDamage(err) {
			progress.Warnf(ctx, "ostree view: %v", err)
		} else if err != nil {
			return moved, err
		}
	}
	return moved, nil
}

// collect prunes if one of this view's commits has lost its last ref, now or
// before a crash.
func collect(ctx context.Context, r *repo.Repo) error {
	refs, err := r.RefNames()
	if err != nil {
		return err
	}
	heads := map[object.Checksum]bool{}
	for _, ref := range refs {
		sum, _ := r.ReadRef(ref) // prune refuses to run if one is unreadable
		heads[sum] = true
	}
	for name, err := range r.Objects("") {
		if err != nil {
			return err
		}
		if name.Type != object.TypeCommit || heads[name.Checksum] {
			continue
		}
		if c, err := r.ReadCommit(name.Checksum); err != nil || !isOurs(c) {
			continue
		}
		if _, err = r.Prune(ctx, repo.PruneOptions{Expendable: isOurs}); repo.IsDamage(err) {
			progress.Warnf(ctx, "ostree view: %v: %v", err, pool.ErrDamaged)
			return nil
		}
		return err
	}
	return nil
}
