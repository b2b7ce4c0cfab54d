package engine

import (
	"context"
	"fmt"

	"github.com/opencontainers/go-digest"

	"github.com/sheaf/sheaf/internal/image"
	"github.com/sheaf/sheaf/internal/pool"
	"github.com/sheaf/sheaf/internal/resolve"
	"github.com/sheaf/sheaf/internal/store"
	"github.com/sheaf/sheaf/internal/tree"
	diskview "github.com/sheaf/sheaf/internal/view/disk"
	"github.com/sheaf/sheaf/internal/vm"
)

func vmManager(st *store.Store) *vm.Manager {
	return &vm.Manager{Dir: st.Dir(), Images: &vmImages{st, map[digest.Digest]*tree.Tree{}}, Scratch: st.Scratch()}
}

// vmImages is the store as VMs see it. It merges an image's layers only once,
// for the kernel and the disk both.
type vmImages struct {
	*store.Store
	trees map[digest.Digest]*tree.Tree
}

// Tree implements vm.Images.
func (v *vmImages) Tree(ctx context.Context, img *image.Image) (t *tree.Tree, err error) {
	if t = v.trees[img.ID()]; t == nil {
		t, err = v.Store.Tree(ctx, img)
		v.trees[img.ID()] = t
	}
	return t, err
}

// Lower implements vm.Images.
func (v *vmImages) Lower(ctx context.Context, manifest digest.Digest, labelled bool) (string, error) {
	img, err := v.Image(ctx, manifest.String())
	if err != nil {
		return "", err
	}
	shipped := digest.Digest(img.Manifest.Annotations[image.AnnotationEROFS])
	switch {
	case shipped == "":
		layout := diskview.Plain
		if labelled {
			layout = diskview.Labelled
		}
		return diskview.Ensure(ctx, v.Store, img, layout, func() (*tree.Tree, error) { return v.Tree(ctx, img) })
	case !v.HasBlob(shipped):
		return "", fmt.Errorf("the EROFS of %s: %w: %w", img, image.NoBlob(shipped), pool.ErrDamaged)
	}
	return v.BlobPath(shipped), nil
}

// withImageForVM calls use with an image in the store. A reference that names a file
// or has a transport is pulled first, and that is undone if use fails.
func (e *Engine) withImageForVM(ctx context.Context, ref image.Ref, opts OpenOptions, use func(*image.Image) error) (err error) {
	st, err := e.Store(ctx)
	if err != nil {
		return err
	}
	r := e.resolver(ctx, opts, "")
	place, err := r.Place(ctx, ref, resolve.StoreOrFile)
	if err != nil {
		return err
	}
	if place != resolve.InStore {
		before, readErr := st.Records()
		if readErr != nil {
			return readErr
		}
		var pulled Pulled
		defer func() {
			if err != nil && pulled.Digest != "" {
				e.undoPull(ctx, st, pulled.Added, before)
			}
		}()
		if pulled, err = e.Pull(ctx, ref, PullOptions{OpenOptions: opts}); err != nil {
			return err
		}
		ref = image.Ref{Location: pulled.Digest.String()}
	}
	img, err := r.Open(ctx, ref, resolve.StoreOrFile)
	if err != nil {
		return err
	}
	return use(img.Image)
}
