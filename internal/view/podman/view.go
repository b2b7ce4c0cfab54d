//go:build !cgo || exclude_graphdriver_btrfs

package podman

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"path/filepath"
	"slices"

	"go.podman.io/storage"

	"github.com/sheaf/sheaf/internal/disk"
	"github.com/sheaf/sheaf/internal/image"
	"github.com/sheaf/sheaf/internal/progress"
	"github.com/sheaf/sheaf/internal/view"
)

// maxLayers is how many layers the overlay driver stacks.
const maxLayers = 500

// storeView is a containers-storage that holds the wanted images and nothing
// else, for podman to use as an additional image store.
type storeView struct {
	*session // nil until first used
	dir      string
	scratch  image.Scratch
}

// NewView returns podman's view, rooted at dir.
func NewView(dir string, scratch image.Scratch) (view.View, error) {
	if err := CanWrite(); err != nil {
		return nil, err
	}
	dir, err := filepath.Abs(dir)
	return &storeView{dir: dir, scratch: scratch}, err
}

func (v *storeView) Dir() string { return v.dir }

func (v *storeView) open(ctx context.Context) (err error) {
	if v.session != nil {
		return wreckage(v.dir)
	}
	if err := disk.MkdirAll(v.dir, 0o700); err != nil {
		return err
	}
	v.session, err = open(ctx, Location{Driver: overlayDriver, Root: v.dir, RunRoot: filepath.Join(v.dir, "sheaf-run")})
	return err
}

func (v *storeView) Close() error {
	if v.session == nil {
		return nil
	}
	defer func() { v.session = nil }()
	return v.session.Close()
}

func fits(img *view.Image) error {
	if len(img.Layers) > maxLayers {
		return fmt.Errorf("%w: podman takes at most %d layers", view.ErrUnfit, maxLayers)
	}
	return nil
}

func (v *storeView) content(img *view.Image) (content, error) {
	entries, err := img.Entries()
	if err != nil {
		return content{}, err
	}
	plans, err := plan(img.Image, entries)
	return content{img.Image, plans, img.OpenTar}, err
}

func (v *storeView) Add(ctx context.Context, img *view.Image) (_ bool, err error) {
	defer catch(v.dir, &err)
	if err := fits(img); err != nil {
		return false, err
	}
	if err := v.open(ctx); err != nil {
		return false, err
	}
	if v.hasRecord(img.Image) && len(v.absentLayers(img.Image)) == 0 {
		return false, nil
	}
	// A layer that no image has was never published, so a crash may have torn it.
	if err := v.sweep(); err != nil {
		return false, err
	}
	return true, v.put(ctx, img, v.absentLayers(img.Image))
}

func (v *storeView) put(ctx context.Context, img *view.Image, layers []int) error {
	if len(layers) > 0 {
		c, err := v.content(img)
		if err != nil {
			return err
		}
		if err := v.putLayers(ctx, c, layers, v.scratch); err != nil {
			return err
		}
	}
	if err := v.putRecord(ctx, img.Image, img.Names); err != nil {
		return err
	}
	return disk.SyncFS(v.dir)
}

// namesByID gives podman's names for each wanted image. Where two names of the
// store are one to podman, the one that podman would print wins.
func namesByID(wanted []*view.Image) map[string][]string {
	holders, names := map[string]string{}, map[string][]string{}
	for _, img := range wanted {
		names[img.ID().Encoded()] = nil
		for _, name := range img.Names {
			if full, ok := Qualify(name); ok && (holders[full] == "" || full == name) {
				holders[full] = img.ID().Encoded()
			}
		}
	}
	for _, name := range slices.Sorted(maps.Keys(holders)) {
		names[holders[name]] = append(names[holders[name]], name)
	}
	return names
}

func (v *storeView) Retain(ctx context.Context, wanted []*view.Image) (removed int, err error) {
	defer catch(v.dir, &err)
	if err := v.open(ctx); err != nil {
		return 0, err
	}
	names := namesByID(wanted)
	records, err := v.Images()
	if err != nil {
		return 0, err
	}
	inUse, err := v.borrowedImages(records, names)
	if err != nil {
		return 0, err
	}
	for _, record := range records {
		if _, isWanted := names[record.ID]; !isWanted {
			if !inUse[record.ID] {
				err = v.deleteImage(record.ID)
			}
			if !inUse[record.ID] && !errors.Is(err, storage.ErrImageUsedByContainer) {
				if err != nil {
					return removed, err
				}
				removed++
				continue
			}
			progress.Infof(ctx, "podman still uses image %.12s, so it stays in podman's view", record.ID)
		}
		if !slices.Equal(record.Names, names[record.ID]) {
			if err := v.SetNames(record.ID, names[record.ID]); err != nil {
				return removed, err
			}
		}
	}
	return removed, v.sweep()
}

// deleteImage also removes an image whose layers are gone, as a removal on a
// full disk can leave it. The library complains of them only after the record has gone.
func (v *storeView) deleteImage(id string) error {
	if _, err := v.DeleteImage(id, true); !errors.Is(err, storage.ErrLayerUnknown) {
		return err
	}
	return nil
}

// sweep removes what an interrupted Add left: staged files, and layers that
// nothing uses.
func (v *storeView) sweep() error {
	if err := disk.RemoveAll(filepath.Join(v.dir, overlayDriver, "staging")); err != nil {
		return err
	}
	if err := sweepProbes(v.dir); err != nil {
		return err
	}
	all, err := v.MultiList(storage.MultiListOptions{Layers: true, Images: true, Containers: true})
	if err != nil {
		return err
	}
	used, err := borrowedLayers(v.dir)
	if err != nil {
		return err
	}
	for _, record := range all.Images {
		used = append(append(used, record.TopLayer), record.MappedTopLayers...)
	}
	for _, container := range all.Containers {
		used = append(used, container.LayerID)
	}
	kept := parentsOf(all.Layers).closure(used...)
	for _, layer := range slices.Backward(all.Layers) { // children are listed after their parents
		if !kept[layer.ID] {
			if err := v.DeleteLayer(layer.ID); err != nil {
				return err
			}
		}
	}
	return nil
}
