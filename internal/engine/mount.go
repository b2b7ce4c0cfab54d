package engine

import (
	"context"
	"fmt"

	"github.com/sheaf/sheaf/internal/image"
	"github.com/sheaf/sheaf/internal/store"
	"github.com/sheaf/sheaf/internal/view/composefs"
	"github.com/sheaf/sheaf/internal/view/composefs/cfsmount"
)

// Mount mounts an image on dir through composefs. An image from elsewhere is
// first put into the store, without a name.
func (e *Engine) Mount(ctx context.Context, reference, dir string, opts OpenOptions) (composefs.Mounted, error) {
	fail := func(err error) (composefs.Mounted, error) {
		return composefs.Mounted{}, fmt.Errorf("mount %s: %w", reference, err)
	}
	if err := composefs.CanMount(dir); err != nil {
		return fail(err)
	}
	st, err := e.Store(ctx)
	if err != nil {
		return composefs.Mounted{}, err
	}
	opts.Scratch = st.Scratch()
	img, err := e.OpenImage(ctx, reference, opts)
	if err != nil {
		return composefs.Mounted{}, err
	}
	defer img.Close()
	if _, inStore := img.Source.(*store.Store); !inStore {
		// A registry's image met the policy when it was opened.
		if image.ParseRef(reference).Transport != image.Registry {
			if err := checkLocalPolicy(img, reference, opts); err != nil {
				return fail(err)
			}
		}
		if _, err := st.Add(ctx, img, store.AddOptions{KeepBlobs: e.Settings.KeepBlobs}); err != nil {
			return fail(err)
		}
	}
	mounted, err := composefs.Mount(ctx, st, img, composefs.Plain, dir)
	if err != nil {
		return fail(err)
	}
	return mounted, nil
}

// Unmounted says what was unmounted.
type Unmounted struct {
	Dir string `json:"dir"`
}

// Unmount undoes Mount.
func (e *Engine) Unmount(dir string) (Unmounted, error) {
	if err := cfsmount.Unmount(dir); err != nil {
		return Unmounted{}, fmt.Errorf("unmount %s: %w", dir, err)
	}
	return Unmounted{dir}, nil
}
