package disk

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"slices"

	"github.com/opencontainers/go-digest"

	"github.com/sheaf/sheaf/internal/format/erofs"
	"github.com/sheaf/sheaf/internal/format/selinux"
	"github.com/sheaf/sheaf/internal/store"
	"github.com/sheaf/sheaf/internal/view"
)

// View keeps a disk for every wanted image.
type View struct {
	store *store.Store
	pins  func(context.Context) ([]store.Pin, error)
}

var _ view.View = (*View)(nil)

// New returns the view of a store. The disks of images that pins lists are never
// removed, not even when the view is turned off, since VMs may be using them.
func New(s *store.Store, pins func(context.Context) ([]store.Pin, error)) *View {
	return &View{s, pins}
}

// Dir implements view.View.
func (v *View) Dir() string { return v.store.Path(disksDir) }

// Close does nothing.
func (v *View) Close() error { return nil }

// layoutsOf returns those in which an image has a disk, or else the one that it should get.
func (v *View) layoutsOf(img *view.Image) ([]Layout, error) {
	if found := stored(v.store, img.ID()); len(found) > 0 {
		return found, nil
	}
	t, err := img.Tree()
	if err != nil {
		return nil, err
	}
	layout, err := LayoutFor(t)
	return []Layout{layout}, err
}

// each calls fn for the layouts of an image until one fails.
func (v *View) each(img *view.Image, fn func(Layout) error) error {
	found, err := v.layoutsOf(img)
	for _, layout := range found {
		if err == nil {
			err = fn(layout)
		}
	}
	return unfit(err)
}

// Add implements view.View.
func (v *View) Add(ctx context.Context, img *view.Image) (built bool, err error) {
	err = v.each(img, func(layout Layout) (err error) {
		built, err = ensure(ctx, v.store, img.Image, layout, img.Tree, false)
		return err
	})
	return built, err
}

// Repair implements view.View. A VM that runs keeps the old file until it stops.
func (v *View) Repair(ctx context.Context, img *view.Image) error {
	return v.each(img, func(layout Layout) error {
		_, err := ensure(ctx, v.store, img.Image, layout, img.Tree, true)
		return err
	})
}

func unfit(err error) error {
	if _, ok := errors.AsType[*erofs.UnfitError](err); ok || errors.Is(err, selinux.ErrMalformed) {
		return fmt.Errorf("%w: %w", view.ErrUnfit, err)
	}
	return err
}

// Retain implements view.View.
func (v *View) Retain(ctx context.Context, wanted []*view.Image) (int, error) {
	pins, err := v.pins(ctx)
	if err != nil {
		return 0, err
	}
	records, err := v.store.Records()
	if err != nil {
		return 0, err
	}
	keep := map[digest.Digest]bool{}
	for _, img := range wanted {
		keep[img.ID()] = true
	}
	for _, r := range records {
		if r.ID() != "" && slices.ContainsFunc(pins, func(p store.Pin) bool { return p.Manifest == r.Digest() }) {
			keep[r.ID()] = true
		}
	}
	// A temporary file may be a disk that another process is writing.
	return removeDisks(v.store, func(id digest.Digest) bool { return id != "" && !keep[id] })
}

// Check implements view.View. It compares the disk with what it would write.
func (v *View) Check(ctx context.Context, img *view.Image) error {
	return v.each(img, func(layout Layout) error { return v.check(ctx, img, layout) })
}

func (v *View) check(ctx context.Context, img *view.Image, layout Layout) error {
	t, err := img.Tree()
	if err == nil {
		t, err = layout.apply(t)
	}
	if err != nil {
		return err
	}
	filesystem, err := erofs.NewFilesystem(t.EROFS(), erofs.Options{OverlayLayer: true})
	if err != nil {
		return err
	}
	f, err := os.Open(Path(v.store, img.ID(), layout))
	if errors.Is(err, fs.ErrNotExist) {
		return view.ErrMissing
	} else if err != nil {
		return err
	}
	defer f.Close()
	if info, err := f.Stat(); err != nil {
		return err
	} else if info.Size() != filesystem.Size() {
		return fmt.Errorf("%s has %d bytes, and should have %d", f.Name(), info.Size(), filesystem.Size())
	}
	return filesystem.Write(ctx, comparer{ctx, f}, workers)
}

// comparer is an erofs.Output that checks a file instead of writing it.
type comparer struct {
	ctx  context.Context
	file *os.File
}

func (c comparer) WriteAt(want []byte, off int64) (int, error) {
	have := make([]byte, len(want))
	if err := erofs.ReadFull(c.file, have, off); err != nil {
		return 0, err
	}
	if !bytes.Equal(have, want) {
		return 0, fmt.Errorf("%s is wrong in the %d bytes at %d", c.file.Name(), len(want), off)
	}
	return len(want), nil
}

func (c comparer) Place(off int64, src erofs.File, length int64) error {
	return eachPiece(c.ctx, src, length, func(piece []byte, at int64) error {
		_, err := c.WriteAt(piece, off+at)
		return err
	})
}
