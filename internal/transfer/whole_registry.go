package transfer

import (
	"context"
	"errors"
	"fmt"

	"go.podman.io/image/v5/docker/reference"

	"github.com/sheaf/sheaf/internal/image"
	"github.com/sheaf/sheaf/internal/image/registry"
	"github.com/sheaf/sheaf/internal/image/trust"
)

// ReadWhole reads what remote names or, with a platform, that image of it. Each
// image must pass the gate.
func ReadWhole(ctx context.Context, remote *registry.Remote, platform image.Platform, gate trust.Gate, scratch image.Scratch) (*Whole, error) {
	w := &Whole{Root: remote.Root, Name: remote.Name.String(), source: remote, blobs: remote.Checked(scratch), repositories: []reference.Named{remote.Name}, scratch: scratch}
	if platform == (image.Platform{}) {
		if err := w.addRoot(ctx); err != nil {
			return nil, err
		}
	} else {
		img, err := remote.Image(ctx, platform, nil)
		if err != nil {
			return nil, err
		}
		// Those of the index come too, since they may be the image's only ones.
		signatures, err := remote.Signatures(ctx, img)
		if err := tolerateLostSignature(ctx, err); err != nil {
			return nil, err
		}
		w.addImage(img, signatures)
	}
	for _, img := range w.Images {
		if !gate.DemandsSignature() {
			break
		}
		if _, err := Admit(ctx, img, remote, gate); err != nil {
			return nil, fmt.Errorf("%s: %w", image.PlatformOf(img.Config.Platform), err)
		}
	}
	return w, nil
}

func (w *Whole) addRoot(ctx context.Context) error {
	err := w.addTree(ctx, w.Root, nil)
	if err == nil && len(w.Images) == 0 {
		err = errors.New("it holds no image")
	}
	return err
}

// addImage makes one image the root, in place of any index that it is a part of.
func (w *Whole) addImage(img *image.Image, signatures []image.Artifact) {
	w.Root, w.Images = registry.NewManifest(img.Descriptor.MediaType, img.RawManifest), []*image.Image{img}
	w.parts = []part{{Manifest: w.Root, blobs: blobsOf(img)}}
	w.sign(img.Descriptor, signatures)
}
