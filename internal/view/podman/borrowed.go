//go:build !cgo || exclude_graphdriver_btrfs

package podman

import (
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"os"
	"path/filepath"
	"slices"

	"go.podman.io/storage"
)

// parents maps each layer to the one below it.
type parents map[string]string

func parentsOf(layers []storage.Layer) parents {
	p := parents{}
	for _, l := range layers {
		p[l.ID] = l.Parent
	}
	return p
}

// closure returns those of tops that are known, and all layers below them.
func (p parents) closure(tops ...string) map[string]bool {
	set := map[string]bool{}
	for _, id := range tops {
		for parent, known := p[id]; known && !set[id]; parent, known = p[id] {
			set[id], id = true, parent
		}
	}
	return set
}

// borrowedLayers lists the layers on which podman's own containers and images
// stand, if podman has the view at dir as an additional store. Podman takes no
// lock and leaves no mark there, so its own records are the only evidence. They
// are replaced atomically, and so can be read without its locks.
func borrowedLayers(dir string) (ids []string, err error) {
	opts, err := options(Location{})
	if err != nil {
		return nil, err
	}
	if !slices.ContainsFunc(opts.GraphDriverOptions, func(option string) bool {
		additional, ok := additionalStore(option)
		return ok && sameDir(additional, dir)
	}) {
		return nil, nil
	}
	for _, root := range slices.Compact([]string{opts.GraphRoot, opts.RunRoot, opts.ImageStore}) {
		for _, name := range recordFiles {
			var records []struct{ Parent, Layer string }
			data, err := os.ReadFile(filepath.Join(root, name))
			if root == "" || errors.Is(err, fs.ErrNotExist) || (err == nil && len(data) == 0) {
				continue
			}
			if err == nil {
				err = json.Unmarshal(data, &records)
			}
			if err != nil {
				return nil, fmt.Errorf("learn which layers podman uses from %s: %w", filepath.Join(root, name), err)
			}
			for _, r := range records {
				ids = append(ids, r.Parent, r.Layer)
			}
		}
	}
	return ids, nil
}

// recordFiles list a store's layers and images.
var recordFiles = []string{"overlay-layers/layers.json", "overlay-layers/volatile-layers.json", "overlay-images/images.json"}

// borrowedImages returns the images that must stay although they are not
// wanted, because podman needs a layer that no wanted image holds.
func (v *storeView) borrowedImages(records []storage.Image, wanted map[string][]string) (map[string]bool, error) {
	borrowed, err := borrowedLayers(v.dir)
	if err != nil || len(borrowed) == 0 {
		return nil, err
	}
	layers, err := v.Layers()
	if err != nil {
		return nil, err
	}
	p, held := parentsOf(layers), map[string]bool{}
	for _, record := range records {
		if _, ok := wanted[record.ID]; ok {
			maps.Copy(held, p.closure(record.TopLayer))
		}
	}
	inUse := map[string]bool{}
	for _, record := range records {
		own := p.closure(record.TopLayer)
		inUse[record.ID] = slices.ContainsFunc(borrowed, func(id string) bool { return own[id] && !held[id] })
	}
	return inUse, nil
}
