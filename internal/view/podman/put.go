//go:build !cgo || exclude_graphdriver_btrfs

package podman

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"maps"
	"os"
	"slices"

	"github.com/opencontainers/go-digest"
	"go.podman.io/storage"
	drivers "go.podman.io/storage/drivers"
	"go.podman.io/storage/pkg/archive"

	"github.com/sheaf/sheaf/internal/disk"
	"github.com/sheaf/sheaf/internal/image"
	"github.com/sheaf/sheaf/internal/progress"
	"github.com/sheaf/sheaf/internal/tree"
	"github.com/sheaf/sheaf/internal/view/podman/layerdir"
)

// content is an image's layers in the two forms that containers-storage needs.
type content struct {
	img   *image.Image
	plans []*layerdir.Plan
	tar   func(context.Context, image.Layer) (io.ReadCloser, error) // verified
}

func plan(img *image.Image, entries map[digest.Digest][]tree.Entry) ([]*layerdir.Plan, error) {
	layers := make([]tree.Layer, len(img.Layers))
	for i, l := range img.Layers {
		layers[i] = tree.Layer{Name: l.String(), Entries: entries[l.DiffID]}
	}
	return layerdir.Plans(layers, dialect())
}

// absentLayers lists, by index, the image's layers that the store lacks.
func (s *session) absentLayers(img *image.Image) (absent []int) {
	for i, id := range layerIDs(img) {
		if _, err := s.Layer(id); err != nil {
			absent = append(absent, i)
		}
	}
	return absent
}

// putLayers writes the layers at the given indexes, replacing the files of any
// that exist. They are filled side by side without podman's locks, made durable,
// and only then entered, lowest first.
func (s *session) putLayers(ctx context.Context, c content, indexes []int, scratch image.Scratch) error {
	barrier, err := disk.NewBarrier(s.GraphRoot())
	if err != nil {
		return err
	}
	defer barrier.Close()
	layers, staged := make([]image.Layer, len(indexes)), make([]*drivers.DriverWithDifferOutput, len(indexes))
	for n, i := range indexes {
		layers[n] = c.img.Layers[i]
	}
	defer func() {
		for _, out := range staged {
			if out != nil && out.Target != "" {
				// What cannot be removed now is swept later, by us or by podman.
				_, _ = detached(ctx, s.GraphRoot(), func() (bool, error) { return true, s.CleanupStagedLayer(out) })
			}
		}
	}()
	task := progress.Start(ctx, "podman "+c.img.String(), 0)
	defer task.Done()
	scratch.Dir = s.GraphRoot()
	guard := scratch.Guard()
	err = image.EachLayer(ctx, layers, scratch.Workers(), func(ctx context.Context, n int, _ image.Layer) (err error) {
		d := &differ{ctx: ctx, content: c, index: indexes[n], scratch: scratch, guard: guard, task: task}
		staged[n], err = detached(ctx, s.GraphRoot(), func() (*drivers.DriverWithDifferOutput, error) {
			out, err := s.PrepareStagedLayer(&drivers.ApplyDiffWithDifferOpts{}, d)
			return out, cmp.Or(err, d.err)
		})
		return err
	})
	if err == nil {
		err = barrier.Sync()
	}
	if err != nil {
		return err
	}
	ids := layerIDs(c.img)
	for n, i := range indexes {
		if err := s.enter(ctx, ids[i], below(ids, i), staged[n]); err != nil {
			return fmt.Errorf("layer %s: %w", layers[n], err)
		}
		staged[n] = nil
	}
	return barrier.Sync()
}

func (s *session) enter(ctx context.Context, id, parent string, staged *drivers.DriverWithDifferOutput) error {
	if ctx.Err() != nil {
		return context.Cause(ctx)
	}
	out := *staged // a call that is left to itself must not share it
	_, err := await(ctx, s.GraphRoot(), func() (*storage.Layer, error) {
		return s.ApplyStagedLayer(storage.ApplyStagedLayerOptions{
			ID: id, ParentLayer: parent, DiffOutput: &out, DiffOptions: &drivers.ApplyDiffWithDifferOpts{},
		})
	})
	return err
}

// differ fills one staging directory for the library.
type differ struct {
	content
	ctx     context.Context
	index   int
	scratch image.Scratch
	guard   *disk.Guard
	task    progress.Task
	// err is kept from the library, which would not let us clean up after it.
	err error
}

func (d *differ) Close() error { return nil }

func (d *differ) ApplyDiff(dest string, tarOptions *archive.TarOptions, opts *drivers.DifferOptions) (out drivers.DriverWithDifferOutput, _ error) {
	if opts.Format != drivers.DifferOutputFormatDir || tarOptions.ForceMask != nil {
		d.err = errors.New("sheaf cannot write to a containers-storage with use_composefs or force_mask")
		return out, nil
	}
	p := d.plans[d.index]
	owners, groups := map[uint32]bool{}, map[uint32]bool{}
	for _, n := range p.Tree.Walk() {
		owners[n.UID], groups[n.GID] = true, true
	}
	out = drivers.DriverWithDifferOutput{
		UncompressedDigest: d.img.Layers[d.index].DiffID, RootDirMode: new(os.FileMode(p.Tree.Root.Mode.Perm())),
		UIDs: slices.Sorted(maps.Keys(owners)), GIDs: slices.Sorted(maps.Keys(groups)),
	}
	if d.err = d.split(&out); d.err == nil {
		d.err = p.Tree.Extract(d.ctx, dest, d.guard)
	}
	return out, nil
}

func (d *differ) split(out *drivers.DriverWithDifferOutput) error {
	tar, err := d.tar(d.ctx, d.img.Layers[d.index])
	if err != nil {
		return err
	}
	defer tar.Close()
	f, err := d.scratch.File()
	if err != nil {
		return err
	}
	out.TarSplit = f.File // the library closes it
	out.Size, err = d.plans[d.index].WriteTarSplit(d.guard.Writer(f), progress.Reader(d.ctx, d.task, tar))
	return err
}
