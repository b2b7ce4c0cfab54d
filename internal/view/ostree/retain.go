package ostree

import (
	"context"
	"errors"
	"slices"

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
		if sum, _ := r.ReadRef(anchor(img.Image)); r.Has(sum.As(object.TypeCommit)) && nameable(r, img.Image) {
			for _, name := range img.Names {
				named[bootc.ImageRef(name)] = sum
			}
		}
	}
	// Removing comes first, since it needs no space.
	_, err = r.DeleteRefs(func(ref repo.Ref) bool {
		return ref.Under(bootc.ImageRefs) && named[ref].IsZero() && !isForeign(r, ref)
	})
	if err != nil {
		return 0, err
	}
	// Names move before the images that had them go, or those would keep their
	// layers. On a full disk that fails, and is tried again once there is room.
	unnamed := setNames(ctx, r, named)
	if removed, err = dropUnwanted(ctx, r, kept); err != nil || unnamed == nil {
		return removed, err
	}
	if err := setNames(ctx, r, named); err != nil {
		return removed, err
	}
	_, err = dropUnwanted(ctx, r, kept)
	return removed, err
}

// dropUnwanted removes the anchors that are not kept, the layers that only they
// needed, and then their objects.
func dropUnwanted(ctx context.Context, r *repo.Repo, kept map[repo.Ref]bool) (removed int, err error) {
	refs, err := r.RefNames()
	if err != nil {
		return 0, err
	}
	unwanted := func(ref repo.Ref) bool { return ref.Under(anchors) && !kept[ref] }
	needed, released := map[repo.Ref]bool{}, map[repo.Ref]bool{}
	for _, ref := range slices.DeleteFunc(refs, func(ref repo.Ref) bool { return ref.Under(bootc.LayerRefs) }) {
		sum, _ := r.ReadRef(ref)
		c, _ := r.ReadCommit(sum) // one that cannot be read needs no layers
		for _, layer := range bootc.RefsOfLayers(bootc.ManifestOf(c)) {
			needed[layer] = needed[layer] || !unwanted(ref)
			released[layer] = released[layer] || unwanted(ref)
		}
	}
	// Any other layer that no image names may be part of a download of bootc's.
	_, err = r.DeleteRefs(func(ref repo.Ref) bool {
		return ref.Under(bootc.LayerRefs) && !needed[ref] && (released[ref] || !isForeign(r, ref))
	})
	if err != nil {
		return 0, err
	}
	deleted, err := r.DeleteRefs(unwanted)
	if err != nil {
		return len(deleted), err
	}
	return len(deleted), collect(ctx, r)
}

// isForeign reports whether a ref leads to a commit that another program made.
// One that leads nowhere is of no use to anybody.
func isForeign(r *repo.Repo, ref repo.Ref) bool {
	sum, _ := r.ReadRef(ref)
	c, err := r.ReadCommit(sum)
	return err == nil && !isOurs(c) || err != nil && !repo.IsDamage(err)
}

// setNames points refs at commits.
func setNames(ctx context.Context, r *repo.Repo, named map[repo.Ref]object.Checksum) error {
	for ref, sum := range named {
		current, _ := r.ReadRef(ref)
		if current == sum || isForeign(r, ref) {
			continue
		}
		if err := r.SetRef(ctx, ref, sum); errors.Is(err, repo.ErrBadRef) || repo.IsDamage(err) {
			progress.Warnf(ctx, "ostree view: %v", err)
		} else if err != nil {
			return err
		}
	}
	return nil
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
	expendable := map[object.Checksum]bool{}
	for name, err := range r.Objects("") {
		if err != nil {
			return err
		}
		if name.Type != object.TypeCommit || heads[name.Checksum] {
			continue
		}
		// A parent is the commit that came in the image, which has no mark of ours.
		if c, err := r.ReadCommit(name.Checksum); err == nil && isOurs(c) {
			expendable[name.Checksum], expendable[c.Parent] = true, true
		}
	}
	if len(expendable) == 0 {
		return nil
	}
	_, err = r.Prune(ctx, repo.PruneOptions{Expendable: func(sum object.Checksum) bool { return expendable[sum] }})
	if repo.IsDamage(err) {
		progress.Warnf(ctx, "ostree view: %v: %v", err, pool.ErrDamaged)
		return nil
	}
	return err
}
