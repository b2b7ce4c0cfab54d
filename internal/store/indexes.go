package store

import (
	"slices"
	"strings"

	"github.com/opencontainers/go-digest"

	"github.com/sheaf/sheaf/internal/image"
)

// annotationIndexes lists, newest last, the digests of the registry's indexes
// through which an image was pulled. With their bytes at hand, a poll of a
// multi-platform tag needs only a HEAD request. Nothing else depends on them, so
// one that is missing is not damage.
const annotationIndexes = "io.sheaf.indexes"

// maxIndexes leaves room for several tags that lead to one image.
const maxIndexes = 4

func indexesToKeep(img *image.Image) []image.Artifact {
	if image.ParseRef(img.Origin).Transport != image.Registry {
		return nil
	}
	return img.Parents
}

func noteIndexes(annotations map[string]string, img *image.Image) {
	list := strings.Fields(annotations[annotationIndexes])
	for _, index := range indexesToKeep(img) {
		if d := index.Descriptor.Digest.String(); !slices.Contains(list, d) {
			list = append(list, d)
			annotations[annotationIndexes] = strings.Join(list[max(0, len(list)-maxIndexes):], " ")
		}
	}
}

func (r Record) indexes() (list []digest.Digest) {
	for text := range strings.FieldsSeq(r.Descriptor.Annotations[annotationIndexes]) {
		if d := digest.Digest(text); image.CheckDigest(d) == nil {
			list = append(list, d)
		}
	}
	return list
}
