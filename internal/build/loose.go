package build

import (
	"errors"
	"maps"

	"github.com/opencontainers/go-digest"
	v1 "github.com/opencontainers/image-spec/specs-go/v1"

	"github.com/sheaf/sheaf/internal/image"
	"github.com/sheaf/sheaf/internal/tree"
)

// looseBlob is a blob that an annotation names.
type looseBlob struct {
	digest digest.Digest
	body   tree.Body
}

// withLoose returns an image of img's config and layers whose loose blobs are
// exactly these, by annotation. It takes img over: close only the result.
func withLoose(img *image.Image, blobs map[string]looseBlob) (*image.Image, error) {
	img.Names, img.Origin = nil, "" // the builder's, and of no use after it forgets the image
	if len(img.Loose) == 0 && len(blobs) == 0 {
		return img, nil
	}
	return asOCI(img, blobs)
}

// asOCI is withLoose, but always makes a new OCI manifest.
func asOCI(img *image.Image, blobs map[string]looseBlob) (*image.Image, error) {
	annotations := map[string]string{}
	maps.Copy(annotations, img.Manifest.Annotations)
	for _, key := range []string{image.AnnotationKernel, image.AnnotationInitrd, image.AnnotationEROFS} {
		delete(annotations, key)
	}
	loose, src := image.Bodies{}, img.Source
	src.BlobSource = image.FirstOf{loose, img.Source}
	for key, blob := range blobs {
		annotations[key], loose[blob.digest] = blob.digest.String(), blob.body
	}
	// Only an OCI manifest has annotations, and it may not list Docker's types.
	layers := make([]v1.Descriptor, len(img.Layers))
	for i, l := range img.Layers {
		if layers[i] = l.Descriptor; ociTypes[l.MediaType] != "" {
			layers[i].MediaType = ociTypes[l.MediaType]
		}
	}
	out, err := image.New(image.NewManifest(img.RawConfig, layers, annotations), img.RawConfig, src)
	if err != nil {
		return nil, errors.Join(err, img.Close())
	}
	out.OnClose(img)
	return out, nil
}

var ociTypes = map[string]string{
	image.MediaTypeDockerLayer:                     v1.MediaTypeImageLayerGzip,
	"application/vnd.docker.image.rootfs.diff.tar": v1.MediaTypeImageLayer,
}
