package engine

import (
	"context"
	"fmt"

	"github.com/sheaf/sheaf/internal/image"
	"github.com/sheaf/sheaf/internal/resolve"
	"github.com/sheaf/sheaf/internal/store"
	"github.com/sheaf/sheaf/internal/view/composefs"
	"github.com/sheaf/sheaf/internal/view/composefs/cfsmount"
)

// Mount mounts an image on dir through composefs. An image from elsewhere is
// first put into the store, without a name. With labels, its files have those of
// its own SELinux policy.
func (e *Engine) Mount(ctx context.Context, ref image.Ref, dir string, labels bool, opts OpenOptions) (composefs.Mounted, error) {
	fail := func(err error) (composefs.Mounted, error) {
		return composefs.Mounted{}, fmt.Errorf("mount %s: %w", ref, err)
	}
	if err := composefs.CanMount(dir); err != nil {
		return fail(err)
	}
	st, err := e.Store(ctx)
	if err != nil {
		return composefs.Mounted{}, err
	}
	r := e.resolver(ctx, opts, "")
	img, err := r.Open(ctx, ref, resolve.StoreOrFile)
	if err != nil {
		return composefs.Mounted{}, err
	}
	defer img.Close()
	if img.Store == nil {
		passed, err := r.Admit(ctx, img)
		if err == nil {
			_, err = st.Add(ctx, passed, store.AddOptions{KeepBlobs: e.Settings.KeepBlobs})
		}
		if err != nil {
			return fail(err)
		}
	}
	mounted, err := composefs.Mount(ctx, st, img.Image, mountRules(labels), dir)
	if err != nil {
		return fail(err)
	}
	return mounted, nil
}

func mountRules(labels bool) composefs.Rules {
	if labels {
		return composefs.Labelled
	}
	return composefs.Plain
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
