package mirror

import (
	"cmp"
	"slices"
	"sync"

	"github.com/opencontainers/go-digest"
	v1 "github.com/opencontainers/image-spec/specs-go/v1"
	"go.podman.io/image/v5/docker/reference"

	"github.com/sheaf/sheaf/internal/image"
	"github.com/sheaf/sheaf/internal/image/registry"
)

// A request for a blob does not say which image it is for. So the mirror
// remembers the manifests that it has served, and looks for the blob in those.

// maxServedBytes bounds the manifests that are remembered.
const maxServedBytes = 8 << 20

// A servedManifest is a manifest or an index that a client has asked for.
type servedManifest struct {
	registry.Manifest
	repository reference.Named
	// tag is the one that it, or its index, was last asked for by, if any.
	tag string
	// index is the one that lists it, if that has been served.
	index *servedManifest
	// parts are the config and layers of a manifest, or the entries of an index.
	parts []v1.Descriptor
	// isImage is false for indexes, signatures and other artifacts.
	isImage bool
}

type servedManifests struct {
	mu sync.Mutex
	// list has the newest last.
	list []*servedManifest
	size int64
}

func (s *servedManifests) add(repository reference.Named, tag string, m registry.Manifest) {
	entry := &servedManifest{Manifest: m, repository: repository, tag: tag}
	if index, err := image.ParseIndex(m.Raw); err == nil && image.IsIndex(m.Raw) {
		entry.parts = index.Manifests
	} else if parsed, err := image.ParseManifest(m.Raw); err == nil {
		entry.parts = append([]v1.Descriptor{parsed.Config}, parsed.Layers...)
		entry.isImage = image.IsImageManifest(m.Raw)
	}
	if index, _ := s.find(repository, m.Digest); index != nil && image.IsIndex(index.Raw) && tag == "" {
		entry.index, entry.tag = index, index.tag
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	s.list = slices.DeleteFunc(s.list, func(old *servedManifest) bool {
		same := old.Digest == m.Digest && old.repository.Name() == repository.Name()
		if same {
			// containerd resolves a tag, and then asks for the digest.
			entry.tag, s.size = cmp.Or(entry.tag, old.tag), s.size-old.Size
		}
		return same
	})
	s.list, s.size = append(s.list, entry), s.size+m.Size
	for s.size > maxServedBytes {
		s.size -= s.list[0].Size
		s.list = slices.Delete(s.list, 0, 1)
	}
}

// find returns the newest manifest of a repository that names a digest, or nil.
func (s *servedManifests) find(repository reference.Named, part digest.Digest) (*servedManifest, v1.Descriptor) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, m := range slices.Backward(s.list) {
		i := slices.IndexFunc(m.parts, func(d v1.Descriptor) bool { return d.Digest == part })
		if i >= 0 && m.repository.Name() == repository.Name() {
			return m, m.parts[i]
		}
	}
	return nil, v1.Descriptor{}
}

// name is the image's as the client knows it.
func (m *servedManifest) name() reference.Named {
	if tagged, err := reference.WithTag(m.repository, m.tag); err == nil {
		return tagged
	}
	pinned, _ := reference.WithDigest(m.repository, m.Digest) // It was computed, so it is valid.
	return pinned
}
