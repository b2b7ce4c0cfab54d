// Package bootc converts between container images and ostree commits, with the
// layout, refs and metadata that bootc uses.
package bootc

import (
	"encoding/json"
	"fmt"
	"strings"

	"github.com/opencontainers/go-digest"
	v1 "github.com/opencontainers/image-spec/specs-go/v1"

	"github.com/sheaf/sheaf/internal/format/gvariant"
	"github.com/sheaf/sheaf/internal/image"
	"github.com/sheaf/sheaf/internal/ostree/object"
	"github.com/sheaf/sheaf/internal/ostree/repo"
)

// ImageRefs is where bootc keeps a ref for each image.
const ImageRefs = "ostree/container/image"

// The metadata of an image's commit.
const (
	KeyManifestDigest = "ostree.manifest-digest"
	KeyManifest       = "ostree.manifest"
	KeyConfig         = "ostree.container.image-config"
)

// ImageRef returns the ref under which bootc looks for the image with a given
// name in a registry.
func ImageRef(name string) repo.Ref {
	ref := []byte(ImageRefs + "/")
	afterAlnum, text := false, []rune("docker://"+name)
	for i, c := range text {
		alnum := 'a' <= c && c <= 'z' || 'A' <= c && c <= 'Z' || '0' <= c && c <= '9'
		switch {
		case alnum, c == '-', c == '/' && afterAlnum && i < len(text)-1:
			ref = append(ref, byte(c))
		case c == '_':
			ref = append(ref, "__"...)
		default:
			ref = fmt.Appendf(ref, "_%02X_", c)
		}
		afterAlnum = alnum
	}
	return repo.Ref{Name: string(ref)}
}

// Metadata describes an image in its commit.
func Metadata(img *image.Image) object.Metadata {
	text := func(s string) gvariant.Value {
		return gvariant.String(strings.ReplaceAll(strings.ToValidUTF8(s, "\ufffd"), "\x00", "\ufffd"))
	}
	m := object.Metadata{
		{Key: KeyManifestDigest, Value: text(img.Digest().String())},
		{Key: KeyManifest, Value: text(string(img.RawManifest))},
		{Key: KeyConfig, Value: text(string(img.RawConfig))},
	}
	if version := img.Config.Config.Labels[v1.AnnotationVersion]; version != "" {
		m = m.With(object.KeyVersion, text(version))
	}
	return m
}

// FindImage returns the commit of the image that has a given config digest. It
// goes by the manifest in the commit, since bootc may have rewritten the config's
// JSON. Every ref counts, so a deployment is found after its image ref has moved on.
func FindImage(r *repo.Repo, id digest.Digest) (object.Commit, error) {
	refs, err := r.RefNames()
	if err != nil {
		return object.Commit{}, err
	}
	missing := fmt.Errorf("no ref leads to an image with the config digest %q", id)
	failure := missing
	for _, ref := range refs {
		sum, commit, err := r.ResolveCommit(ref.String())
		if err != nil {
			failure = fmt.Errorf("%w, unless it is %s: %w", missing, ref, err)
			continue
		}
		var manifest v1.Manifest
		if id != "" && json.Unmarshal([]byte(commit.Metadata.Text(KeyManifest)), &manifest) == nil && manifest.Config.Digest == id && !r.IsPartial(sum) {
			return commit, nil
		}
	}
	return object.Commit{}, failure
}
