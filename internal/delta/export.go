package delta

import (
	"context"
	"errors"
	"io"
	"slices"

	"github.com/opencontainers/go-digest"
	v1 "github.com/opencontainers/image-spec/specs-go/v1"

	"github.com/sheaf/sheaf/internal/image"
)

// Exported describes an image that Export wrote.
type Exported struct {
	// Digest differs from Target if layers were compressed anew.
	Digest digest.Digest `json:"digest"`
	Target digest.Digest `json:"target"`
	ID     digest.Digest `json:"id"`
	// Omitted are the diff_ids of the layers that have no blob there, and
	// OmittedBlobs the digests of such loose blobs.
	Omitted      []digest.Digest `json:"omitted_layers"`
	OmittedBlobs []digest.Digest `json:"omitted_blobs"`
}

// Export applies the delta and writes its target to an archive or layout, whole
// or not at all. Unless full is set, it leaves out what the delta does not
// carry, as oci-delta does: bootc finds those layers by their diff_ids.
func (d *Delta) Export(ctx context.Context, base Base, dest image.Ref, full bool, scratch image.Scratch) (Exported, error) {
	result := Exported{Target: d.Target, ID: d.Image.ID(), Omitted: []digest.Digest{}, OmittedBlobs: []digest.Digest{}}
	img, err := d.Apply(ctx, base, scratch)
	if err != nil {
		return result, err
	}
	defer img.Close()
	omit := func(l image.Layer) bool { return !full && !d.Carries(l) }
	for _, l := range img.DistinctLayers() {
		if omit(l) {
			result.Omitted = append(result.Omitted, l.DiffID)
		}
	}
	if err := checkCopied(ctx, img, slices.DeleteFunc(slices.Clone(img.Layers), omit), scratch); err != nil {
		return result, err
	}
	// Recompression would bring back the list of loose blobs, so it comes first.
	packed, err := img.WithBlobs(ctx, func(l image.Layer) bool { return !omit(l) }, scratch)
	if err != nil {
		return result, err
	}
	packed.Loose = slices.DeleteFunc(packed.Loose, func(blob v1.Descriptor) bool {
		_, carried := d.loose.entries[blob.Digest]
		if !carried && !full {
			result.OmittedBlobs = append(result.OmittedBlobs, blob.Digest)
		}
		return !carried && !full
	})
	result.Digest, err = image.Write(ctx, packed, dest, image.WriteOptions{Omit: omit, Scratch: scratch})
	return result, err
}

// checkCopied checks against their diff_ids the layers whose blobs will be
// copied as they are. The others are checked as they are rebuilt.
func checkCopied(ctx context.Context, img *image.Image, layers []image.Layer, scratch image.Scratch) error {
	blobsOnly := *img
	blobsOnly.Source = image.Source{BlobSource: img.Source}
	return image.EachLayer(ctx, layers, scratch.Workers(), func(ctx context.Context, _ int, l image.Layer) error {
		r, err := blobsOnly.OpenTar(ctx, l)
		if errors.Is(err, image.ErrNoBlob) {
			return nil
		} else if err != nil {
			return err
		}
		defer r.Close()
		_, err = io.Copy(io.Discard, r)
		return err
	})
}
