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

// Where bootc keeps a ref for each image, and for each layer.
const (
	ImageRefs = "ostree/container/image"
	LayerRefs = "ostree/container/blob"
)

// The metadata of an image's commit.
const (
	KeyManifestDigest = "ostree.manifest-digest"
	KeyManifest       = "ostree.manifest"
	KeyConfig         = "ostree.container.image-config"
)

// ImageRef returns the ref under which bootc looks for the image with a given
// name in a registry.
func ImageRef(name string) repo.Ref { return escape(ImageRefs, "docker://"+name) }

// RefsOfLayers returns the refs under which bootc looks for a manifest's layers.
// It imports no image while an image ref lacks the first of them.
func RefsOfLayers(manifest v1.Manifest) (refs []repo.Ref) {
	for _, layer := range manifest.Layers {
		refs = append(refs, escape(LayerRefs, layer.Digest.String()))
	}
	return refs
}

// ManifestOf returns the manifest in an image's commit, and an empty one for any other.
func ManifestOf(c object.Commit) (manifest v1.Manifest) {
	if json.Unmarshal([]byte(c.Metadata.Text(KeyManifest)), &manifest) != nil {
		return v1.Manifest{}
	}
	return manifest
}

func escape(prefix, name string) repo.Ref {
	ref := []byte(prefix + "/")
	afterAlnum, text := false, []rune(name)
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

// FindImage returns the commit of the image that has a given config digest, or a
// given manifest digest. It goes by the manifest in the commit, since bootc may
// have rewritten the config's JSON. skopeo converts a manifest in Docker's format,
// and then only the recorded digest is still the registry's. Every ref counts, so
// a deployment is found after its image ref has moved on.
func FindImage(r *repo.Repo, id, manifestDigest digest.Digest) (object.Commit, error) {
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
		hasID := id != "" && ManifestOf(commit).Config.Digest == id
		hasDigest := manifestDigest != "" && commit.Metadata.Text(KeyManifestDigest) == string(manifestDigest)
		if (hasID || hasDigest) && !r.IsPartial(sum) {
			return commit, nil
		}
	}
	return object.Commit{}, failure
}
