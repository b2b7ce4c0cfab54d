//go:build !cgo || exclude_graphdriver_btrfs

package podman

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"go.podman.io/storage"

	"github.com/sheaf/sheaf/internal/disk"
	"github.com/sheaf/sheaf/internal/image"
	"github.com/sheaf/sheaf/internal/progress"
	"github.com/sheaf/sheaf/internal/view"
)

func (v *storeView) Check(ctx context.Context, img *view.Image) (err error) {
	defer catch(v.dir, &err)
	if err := fits(img); err != nil {
		return err
	}
	if _, err := os.Stat(filepath.Join(v.dir, "overlay-images", "images.json")); err != nil {
		return view.ErrMissing
	}
	if err := v.checkRecordFiles(); err != nil {
		return err
	}
	if err := v.open(ctx); err != nil {
		return err
	}
	if !v.hasRecord(img.Image) {
		return view.ErrMissing
	}
	if err := v.checkRecord(img); err != nil {
		return err
	}
	faults, err := v.checkLayers(ctx, img)
	if i := slices.IndexFunc(faults, func(err error) bool { return err != nil }); err == nil && i >= 0 {
		return fmt.Errorf("layer %s: %w", img.Layers[i], faults[i])
	}
	return err
}

func (v *storeView) checkRecordFiles() error {
	for _, name := range recordFiles {
		var records []struct{ ID string }
		if data, _ := os.ReadFile(filepath.Join(v.dir, name)); len(data) > 0 && json.Unmarshal(data, &records) != nil {
			return fmt.Errorf("%s is damaged", name)
		}
	}
	return nil
}

func (v *storeView) checkRecord(img *view.Image) error {
	id := img.ID().Encoded()
	for _, item := range bigData(img.Image) {
		data, err := v.ImageBigData(id, item.Key)
		if err == nil && item.Key == storage.ImageDigestBigDataKey { // it may be any of the image's manifests
			item.Data, err = v.ImageBigData(id, manifestKey(image.Describe("", data).Digest))
		}
		if err != nil || !bytes.Equal(data, item.Data) {
			return errors.New("its manifest or config is damaged")
		}
	}
	for _, name := range img.Names {
		// A short name may rightly have lost to a full one.
		if full, ok := Qualify(name); ok {
			if holder, err := v.Image(full); err != nil || (holder.ID != id && full == name) {
				return fmt.Errorf("the name %s is %w", full, view.ErrMissing)
			}
		}
	}
	return nil
}

// errFrame marks damage to the files by which the driver stacks a layer.
var errFrame = errors.New("its links to other layers are damaged")

// checkLayers returns the damage to each of the image's layers.
func (v *storeView) checkLayers(ctx context.Context, img *view.Image) ([]error, error) {
	c, err := v.content(img)
	if err != nil {
		return nil, err
	}
	layers, err := v.Layers()
	if err != nil {
		return nil, err
	}
	recorded, ids, faults := parentsOf(layers), layerIDs(img.Image), make([]error, len(img.Layers))
	return faults, image.EachLayer(ctx, img.Layers, v.scratch.Workers(), func(ctx context.Context, i int, l image.Layer) error {
		if parent, ok := recorded[ids[i]]; !ok || parent != below(ids, i) || !v.frameIntact(ids[:i+1]) {
			faults[i] = errFrame
		} else if faults[i] = c.plans[i].Verify(ctx, v.diffDir(ids[i])); faults[i] == nil {
			faults[i] = v.checkTarSplit(ctx, ids[i], l)
		}
		return ctx.Err()
	})
}

func (v *storeView) diffDir(id string) string { return filepath.Join(v.dir, overlayDriver, id, "diff") }

// frameIntact checks the top layer of chain: its short link, and its lists
// of the layers below.
func (v *storeView) frameIntact(chain []string) bool {
	home, id := filepath.Join(v.dir, overlayDriver), chain[len(chain)-1]
	read := func(id, name string) string {
		data, _ := os.ReadFile(filepath.Join(home, id, name))
		return string(data)
	}
	var links, lowers []string
	for _, lower := range slices.Backward(chain[:len(chain)-1]) {
		links, lowers = append(links, "l/"+read(lower, "link")), append(lowers, lower)
	}
	target, _ := os.Readlink(filepath.Join(home, "l", read(id, "link")))
	byID := read(id, "lower-layers") // only newer libraries write and read this
	return target == filepath.Join("..", id, "diff") &&
		read(id, "lower") == strings.Join(links, ":") && (byID == "" || byID == strings.Join(lowers, ":"))
}

func (v *storeView) checkTarSplit(ctx context.Context, id string, layer image.Layer) error {
	// Without the data, the library would make up a tar in a helper process.
	if _, err := os.Stat(filepath.Join(v.dir, "overlay-layers", id+".tar-split.gz")); err != nil {
		return errors.New("its tar-split data is gone")
	}
	tar, err := v.replay(ctx, id)
	if err == nil {
		defer tar.Close()
		_, err = io.Copy(io.Discard, image.VerifyTar(progress.Reader(ctx, nil, tar), layer))
	}
	if err != nil {
		return fmt.Errorf("its tar-split data is damaged: %w", err)
	}
	return nil
}

// Repair refills damaged layers in place where it can, since podman's own
// layers refer to them by short links, which a new layer would not get.
func (v *storeView) Repair(ctx context.Context, img *view.Image) (err error) {
	defer catch(v.dir, &err)
	if v.checkRecordFiles() != nil {
		if err := errors.Join(v.Close(), disk.RemoveAll(v.dir)); err != nil {
			return err
		}
	}
	if err := v.open(ctx); err != nil {
		return err
	}
	if err := restoreLinks(v.dir); err != nil {
		return err
	}
	faults, err := v.checkLayers(ctx, img)
	if err != nil {
		return err
	}
	ids := layerIDs(img.Image)
	if broken := slices.Index(faults, errFrame); broken >= 0 {
		if err := v.dropFrom(ids[broken]); err != nil {
			return err
		}
	}
	var layers []int
	absent := v.absentLayers(img.Image)
	for i, fault := range faults {
		if slices.Contains(absent, i) {
			layers = append(layers, i)
		} else if fault != nil {
			layers = append(layers, i)
			// The library replaces only a directory that is there.
			if err := disk.MkdirAll(v.diffDir(ids[i]), 0o700); err != nil {
				return err
			}
		}
	}
	return v.put(ctx, img, layers)
}

// dropFrom removes a layer, and all layers and images that stand on it.
func (v *storeView) dropFrom(id string) error {
	all, err := v.MultiList(storage.MultiListOptions{Layers: true, Images: true})
	if err != nil {
		return err
	}
	p := parentsOf(all.Layers)
	p[id] = "" // also if its record is gone; and nothing below it matters here
	for _, record := range all.Images {
		if p.closure(record.TopLayer)[id] {
			if err := v.deleteImage(record.ID); err != nil {
				return err
			}
		}
	}
	for _, layer := range slices.Backward(all.Layers) {
		if p.closure(layer.ID)[id] {
			if err := v.DeleteLayer(layer.ID); err != nil && !errors.Is(err, storage.ErrNotALayer) {
				return err
			}
		}
	}
	return nil
}
