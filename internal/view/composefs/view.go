package composefs

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"slices"

	"github.com/sheaf/sheaf/internal/format/erofs"
	"github.com/sheaf/sheaf/internal/format/fsverity"
	"github.com/sheaf/sheaf/internal/image"
	"github.com/sheaf/sheaf/internal/store"
	"github.com/sheaf/sheaf/internal/tree"
	"github.com/sheaf/sheaf/internal/view"
	"github.com/sheaf/sheaf/internal/view/composefs/cfsmount"
)

// View keeps a plain composefs image for every wanted image. It also checks and
// repairs boot images, but leaves making them to hosts and removing them to prune.
type View struct{ store *store.Store }

var (
	_ view.View     = (*View)(nil)
	_ view.Bootable = (*View)(nil)
)

// New returns the view of a store.
func New(s *store.Store) *View { return &View{s} }

// Dir is empty: the view reads the pool's objects where they are.
func (v *View) Dir() string { return "" }

// Close does nothing.
func (v *View) Close() error { return nil }

func (v *View) build(ctx context.Context, img *view.Image, rules Rules) (*Built, error) {
	b, err := loadAndBuild(ctx, v.store, img.Tree, rules)
	if _, unfit := errors.AsType[*erofs.UnfitError](err); unfit {
		return nil, fmt.Errorf("%w: %w", view.ErrUnfit, err)
	}
	return b, err
}

// Add implements view.View.
func (v *View) Add(ctx context.Context, img *view.Image) (bool, error) {
	if _, err := os.Stat(refPath(v.store.Pool(), img.ID(), Plain)); err == nil {
		return false, nil
	}
	return true, v.put(ctx, img, Plain)
}

func (v *View) put(ctx context.Context, img *view.Image, rules Rules) error {
	b, err := v.build(ctx, img, rules)
	if err == nil {
		_, err = Put(ctx, v.store, img.Image, rules, b)
	}
	return err
}

// Retain implements view.View.
func (v *View) Retain(ctx context.Context, wanted []*view.Image) (removed int, err error) {
	p := v.store.Pool()
	err = locked(ctx, v.store, func() error {
		removed, err = dropRefs(p, func(r ref) bool {
			if !r.rules.forMounts() || slices.ContainsFunc(wanted, func(img *view.Image) bool { return img.ID() == r.id }) {
				return false
			}
			mounted, err := cfsmount.InUse(p.ObjectPath(r.image)) // since wanted was listed
			return err == nil && !mounted
		})
		return err
	})
	return removed, err
}

// Recorded lists the rules under which the store should have an image.
func (v *View) Recorded(img *image.Image) []Rules {
	return slices.DeleteFunc(slices.Clone(allRules), func(rules Rules) bool {
		_, err := os.Lstat(refPath(v.store.Pool(), img.ID(), rules))
		return errors.Is(err, fs.ErrNotExist)
	})
}

// Check implements view.View.
func (v *View) Check(ctx context.Context, img *view.Image) error {
	if !slices.Contains(v.Recorded(img.Image), Plain) {
		if _, err := v.build(ctx, img, Plain); err != nil {
			return err
		}
		return view.ErrMissing
	}
	return v.CheckRecorded(ctx, img)
}

// CheckRecorded is Check for a store that is not unified, where only mounts and
// hosts make composefs images and none is missing.
func (v *View) CheckRecorded(ctx context.Context, img *view.Image) error {
	p := v.store.Pool()
	for _, rules := range v.Recorded(img.Image) {
		b, err := v.build(ctx, img, rules)
		if err != nil {
			return err
		}
		if err := checkStored(ctx, v.store, img.Image, rules, b.Digest); err != nil {
			return err
		}
		if checkSeal(p, b.Digest) != nil {
			continue
		}
		// A mount that requires fs-verity cannot read an object that lacks it, as
		// one does that was put back by a repair.
		objects, _ := b.objects()
		for d := range objects {
			if err := errors.Join(context.Cause(ctx), checkSeal(p, d)); err != nil {
				return err
			}
		}
	}
	return nil
}

// Repair implements view.View.
func (v *View) Repair(ctx context.Context, img *view.Image) error {
	recorded := v.Recorded(img.Image)
	for _, rules := range allRules {
		if rules != Plain && !slices.Contains(recorded, rules) {
			continue
		}
		if err := v.put(ctx, img, rules); err != nil {
			return err
		}
	}
	return nil
}

// Owners implements view.Bootable.
func (v *View) Owners(ctx context.Context, id string, images []*image.Image) ([]*image.Image, error) {
	want, err := fsverity.Parse(id)
	if err != nil {
		return nil, err
	}
	refs, _, err := readRefs(v.store.Pool())
	if err != nil {
		return nil, err
	}
	owners := slices.DeleteFunc(slices.Clone(images), func(img *image.Image) bool {
		return !slices.ContainsFunc(refs, func(r ref) bool { return r.image == want && r.id == img.ID() })
	})
	if _, err := os.Lstat(v.store.Pool().ObjectPath(want)); len(owners) > 0 || err != nil {
		return owners, nil
	}
	// The pool has the image and has lost its ref, which can be worked out again.
	for _, img := range images {
		t, err := v.store.Tree(ctx, img)
		if err != nil {
			return nil, err
		}
		if gives(ctx, t, want) {
			owners = append(owners, img)
		}
	}
	return owners, context.Cause(ctx)
}

func gives(ctx context.Context, t *tree.Tree, want fsverity.Digest) bool {
	return slices.ContainsFunc(allRules, func(rules Rules) bool {
		b, err := Build(ctx, t, rules, want.Algorithm())
		return err == nil && b.Digest == want
	})
}
