package engine

import (
	"context"
	"fmt"
	"io"

	"github.com/sheaf/sheaf/internal/disk"
	"github.com/sheaf/sheaf/internal/format/fsverity"
	"github.com/sheaf/sheaf/internal/image"
	"github.com/sheaf/sheaf/internal/progress"
	"github.com/sheaf/sheaf/internal/store"
	"github.com/sheaf/sheaf/internal/view/composefs"
	"github.com/sheaf/sheaf/internal/view/composefs/cfsmount"
	diskview "github.com/sheaf/sheaf/internal/view/disk"
)

// Mounts, hosts and VMs use these two views whether or not the store is unified.
func init() {
	exporters["composefs"], exporters["erofs"] = exportComposefs, exportEROFS
	pinSources = append(pinSources, func(_ context.Context, _ *Engine, st *store.Store) ([]store.Pin, error) {
		return composefs.Pins(st)
	})
	releaseHooks = append(releaseHooks, func(_ context.Context, _ *Engine, st *store.Store, kept []store.Record) error {
		if err := composefs.Release(st, kept); err != nil {
			return err
		}
		return diskview.Release(st, kept)
	})
}

// exportComposefs names files as the store does, whether or not it has the image.
func exportComposefs(ctx context.Context, e *Engine, img *image.Image, output string) error {
	algorithm := fsverity.SHA512
	if st, err := e.ExistingStore(ctx); err == nil && st != nil {
		algorithm = st.Pool().Algorithm()
	}
	out, err := disk.NewOutput(output)
	if err != nil {
		return err
	}
	defer out.Discard()
	files, err := img.Tree(ctx, e.Scratch(ctx, output))
	if err != nil {
		return err
	}
	built, err := composefs.Build(ctx, files, composefs.Plain, algorithm)
	if err != nil {
		return err
	}
	if _, err := out.Write(built.Bytes); err != nil {
		return err
	}
	if _, inStore := img.Source.(*store.Store); !inStore {
		progress.Infof(ctx, "a composefs image holds no file content; to mount this one, pull %s first", img)
	}
	return out.Commit()
}

func exportEROFS(ctx context.Context, e *Engine, img *image.Image, output string) error {
	out, err := disk.NewOutput(output)
	if err != nil {
		return err
	}
	defer out.Discard()
	scratch := e.Scratch(ctx, output)
	files, err := img.Tree(ctx, scratch)
	if err != nil {
		return err
	}
	opts := diskview.Options{Verify: true, Guard: scratch.Guard()}
	if file, ok := out.(*disk.Pending); ok {
		if err := diskview.Write(ctx, file.File, files, opts); err != nil {
			return err
		}
		return out.Commit()
	}
	// The filesystem is not written in order, so a stream gets a copy.
	whole, err := scratch.File()
	if err != nil {
		return err
	}
	defer whole.Close()
	if err := diskview.Write(ctx, whole, files, opts); err != nil {
		return err
	}
	if _, err := io.Copy(out, progress.Reader(ctx, nil, whole)); err != nil {
		return err
	}
	return out.Commit()
}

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
		if _, err := st.Add(ctx, img, store.AddOptions{KeepBlobs: e.Settings.KeepBlobs}); err != nil {
			return fail(err)
		}
	}
	mounted, err := composefs.Mount(ctx, st, img, dir)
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
