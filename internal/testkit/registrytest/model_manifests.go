package registrytest

import (
	"cmp"
	"encoding/json"
	"maps"
	"net/http"
	"slices"
	"strings"

	"github.com/opencontainers/go-digest"
	"github.com/opencontainers/image-spec/specs-go"
	v1 "github.com/opencontainers/image-spec/specs-go/v1"

	"github.com/sheaf/sheaf/internal/testkit"
)

// A manifest is a manifest or an index that a Model holds.
type manifest struct {
	v1.Manifest
	Manifests []v1.Descriptor `json:"manifests"`
	raw       []byte
}

func (m manifest) blobs() []v1.Descriptor {
	if m.Config.Digest == "" {
		return nil
	}
	return append([]v1.Descriptor{m.Config}, m.Layers...)
}

func (m *Model) serveManifest(r *http.Request, repo *repository, ref string, body []byte) reply {
	d, tag := digest.Digest(ref), ""
	if hex, ok := strings.CutPrefix(ref, "sha256-"); ok && m.rules.ReadsTagsAsDigests && len(hex) == 64 {
		d = digest.Digest("sha256:" + hex)
	} else if !strings.Contains(ref, ":") {
		d, tag = repo.tags[ref], ref
	}
	if r.Method == http.MethodPut {
		if d != "" && tag == "" && d != digest.FromBytes(body) {
			return refuse(http.StatusBadRequest, "DIGEST_INVALID", ref)
		}
		return m.putManifest(repo, tag, r.Header.Get("Content-Type"), body)
	}
	held, ok := repo.manifests[d]
	switch {
	case !ok && tag != "" && m.rules.ForbidsMissingTags:
		return refuse(http.StatusForbidden, "UNAUTHORIZED", "no permission for "+tag)
	case !ok:
		return refuse(http.StatusNotFound, "MANIFEST_UNKNOWN", ref)
	case r.Method == http.MethodDelete:
		m.remove(repo, d)
		return reply{status: http.StatusAccepted}
	}
	return reply{http.StatusOK, held.raw, map[string]string{"Content-Type": held.MediaType, "Docker-Content-Digest": d.String()}}
}

func (m *Model) putManifest(repo *repository, tag, mediaType string, body []byte) reply {
	put := manifest{raw: body}
	if err := json.Unmarshal(body, &put); err != nil || cmp.Or(put.MediaType, mediaType) != mediaType {
		return refuse(http.StatusBadRequest, "MANIFEST_INVALID", mediaType)
	}
	put.MediaType = mediaType
	if _, taken := repo.tags[tag]; taken && m.rules.ImmutableTags {
		return refuse(http.StatusBadRequest, "TAG_INVALID", "the tag "+tag+" is immutable")
	}
	types, needed := []string{put.ArtifactType}, slices.Clone(put.Manifests)
	for _, blob := range put.blobs() {
		if _, ok := repo.blobs[blob.Digest]; !ok && len(blob.URLs) == 0 {
			return refuse(http.StatusBadRequest, "MANIFEST_BLOB_UNKNOWN", blob.Digest.String())
		}
		types = append(types, blob.MediaType)
	}
	for _, name := range types {
		if m.rules.OnlyImageTypes && name != "" && !slices.ContainsFunc(imageTypes, func(prefix string) bool { return strings.HasPrefix(name, prefix) }) {
			return refuse(http.StatusBadRequest, "MANIFEST_INVALID", "unknown media type: "+name)
		}
	}
	if put.Subject != nil && m.rules.NeedsSubject {
		needed = append(needed, *put.Subject)
	}
	for _, other := range needed {
		if _, ok := repo.manifests[other.Digest]; !ok {
			return refuse(http.StatusBadRequest, "MANIFEST_BLOB_UNKNOWN", other.Digest.String())
		}
	}
	d := digest.FromBytes(body)
	if _, again := repo.manifests[d]; !again {
		repo.order = append(repo.order, d)
	}
	repo.manifests[d] = put
	if tag != "" {
		repo.tags[tag] = d
	}
	header := map[string]string{"Docker-Content-Digest": d.String()}
	if put.Subject != nil && m.rules.Referrers && !m.rules.IndexesNothing {
		header["OCI-Subject"] = put.Subject.Digest.String()
	}
	return reply{status: http.StatusCreated, header: header}
}

// imageTypes are the beginnings of the media types that Rules.OnlyImageTypes allows.
var imageTypes = []string{"application/vnd.oci.image.", "application/vnd.docker.", "application/vnd.dev.cosign."}

func (m *Model) serveReferrers(repo *repository, subject digest.Digest) reply {
	if !m.rules.Referrers {
		return reply{status: http.StatusNotFound}
	}
	if _, ok := repo.manifests[subject]; !ok && m.rules.NeedsSubject {
		return refuse(http.StatusBadRequest, "MANIFEST_INVALID", subject.String())
	}
	index := v1.Index{Versioned: specs.Versioned{SchemaVersion: 2}, MediaType: v1.MediaTypeImageIndex, Manifests: []v1.Descriptor{}}
	if !m.rules.IndexesNothing {
		for _, d := range repo.referrers(subject) {
			held := repo.manifests[d]
			index.Manifests = append(index.Manifests, v1.Descriptor{
				MediaType: held.MediaType, Digest: d, Size: int64(len(held.raw)),
				ArtifactType: cmp.Or(held.ArtifactType, held.Config.MediaType), Annotations: held.Annotations,
			})
		}
	}
	return reply{http.StatusOK, testkit.JSON(index), map[string]string{"Content-Type": index.MediaType}}
}

func (repo *repository) referrers(subject digest.Digest) []digest.Digest {
	return slices.DeleteFunc(slices.Clone(repo.order), func(d digest.Digest) bool {
		return repo.manifests[d].Subject == nil || repo.manifests[d].Subject.Digest != subject
	})
}

func (m *Model) remove(repo *repository, d digest.Digest) {
	delete(repo.manifests, d)
	repo.order = slices.DeleteFunc(repo.order, func(other digest.Digest) bool { return other == d })
	maps.DeleteFunc(repo.tags, func(_ string, other digest.Digest) bool { return other == d })
	if m.rules.DeletesReferrers {
		for _, referrer := range repo.referrers(d) {
			m.remove(repo, referrer)
		}
	}
}

// CollectBlobs removes the blobs that no manifest names.
func (m *Model) CollectBlobs() {
	m.mu.Lock()
	defer m.mu.Unlock()
	for _, repo := range m.repositories {
		named := map[digest.Digest]bool{}
		for _, held := range repo.manifests {
			for _, blob := range held.blobs() {
				named[blob.Digest] = true
			}
		}
		maps.DeleteFunc(repo.blobs, func(d digest.Digest, _ []byte) bool { return !named[d] })
	}
}
