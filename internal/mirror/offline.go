package mirror

import (
	"cmp"
	"context"
	"errors"
	"io/fs"
	"net/http"
	"path"
	"slices"
	"strings"
	"time"

	"github.com/opencontainers/go-digest"
	v1 "github.com/opencontainers/image-spec/specs-go/v1"
	"go.podman.io/image/v5/docker/reference"

	"github.com/sheaf/sheaf/internal/image"
	"github.com/sheaf/sheaf/internal/image/registry"
	"github.com/sheaf/sheaf/internal/image/signature"
	"github.com/sheaf/sheaf/internal/progress"
	"github.com/sheaf/sheaf/internal/store"
)

// answerPatience is how long a gateway waits for an upstream before it looks in
// its store. containerd waits 30 seconds for the header of an answer.
const answerPatience = 15 * time.Second

// ask gets an answer from the upstream or, if that cannot be reached, from what
// a gateway's store holds of the repository.
func ask[T any](ctx context.Context, m *Mirror, r *request, upstream func(context.Context) (T, error), held func(heldRepository) (T, bool)) (answer T, err error) {
	// Only the upstream can tell whether everybody may have an image.
	if m.cache == nil || !r.trusted {
		return upstream(ctx)
	}
	askAgain := m.upstreams.isDown(r.name)
	if !askAgain {
		brief, cancel := context.WithTimeout(ctx, answerPatience)
		defer cancel()
		if answer, err = upstream(brief); err == nil || ctx.Err() != nil || isAnswer(err) {
			return answer, err
		}
		m.upstreams.markDown(r.name)
		progress.Warnf(ctx, "answering for %s from the store, since %v", r.name, err)
		askAgain = brief.Err() != nil
	}
	found := false
	if failure := m.withStore(ctx, func(st *store.Store) error {
		repository, err := readHeld(ctx, st, r.name)
		if err == nil {
			answer, found = held(repository)
		}
		return err
	}); found || failure != nil {
		return answer, failure
	}
	if registry.IsDerivedTag(path.Base(r.URL.Path)) {
		return answer, fs.ErrNotExist // An image that has no signature is not a failure.
	}
	if askAgain {
		return upstream(ctx)
	}
	return answer, err
}

// isAnswer reports whether an error is the registry's considered reply.
func isAnswer(err error) bool {
	status, answered := errors.AsType[*registry.StatusError](err)
	return errors.Is(err, fs.ErrNotExist) || answered && status.Status < 500 && status.Status != http.StatusTooManyRequests
}

// platformMark joins a platform to the name of an image that a gateway got through
// an index, since a name in the store stands for one image.
const platformMark = "+"

// A heldRepository is what a store has under the names of one repository. Other
// images in the store are never served.
type heldRepository struct {
	name        reference.Named
	images      []*image.Image
	attachments []image.Artifact
}

func readHeld(ctx context.Context, st *store.Store, name reference.Named) (heldRepository, error) {
	held := heldRepository{name: name}
	records, err := st.Records()
	for _, record := range records {
		if !slices.ContainsFunc(append([]string{record.Origin()}, record.Names...), func(text string) bool { return held.nameIn(text) != nil }) {
			continue
		}
		img, err := st.Load(ctx, record)
		var attachments []image.Artifact
		if err == nil {
			attachments, err = image.LoadAttachments(ctx, st, record.Attachments)
		}
		if err != nil {
			progress.Warnf(ctx, "not serving %s: %v", record, err)
			continue
		}
		held.images, held.attachments = append(held.images, img), append(held.attachments, attachments...)
	}
	return held, err
}

// nameIn parses a name of the store, if it is one in this repository.
func (h heldRepository) nameIn(text string) reference.Named {
	text, _, _ = strings.Cut(text, platformMark)
	if name, err := registry.ParseName(text); err == nil && registry.IsQualified(text) && name.Name() == h.name.Name() {
		return name
	}
	return nil
}

func (h heldRepository) tagOf(text string) string {
	if tagged, ok := h.nameIn(text).(reference.Tagged); ok {
		return tagged.Tag()
	}
	return ""
}

func (h heldRepository) tags() (tags []string, _ bool) {
	for _, img := range h.images {
		for _, name := range img.Names {
			if tag := h.tagOf(name); tag != "" && !slices.Contains(tags, tag) {
				tags = append(tags, tag)
			}
		}
	}
	return tags, len(h.images) > 0
}

func (h heldRepository) has(manifest digest.Digest) bool {
	_, ok := h.manifest(string(manifest))
	return ok
}

func (h heldRepository) manifest(wanted string) (registry.Manifest, bool) {
	for _, a := range h.attachments {
		if string(a.Descriptor.Digest) == wanted {
			return registry.NewManifest("", a.Raw), true
		}
	}
	if hex, ok := strings.CutSuffix(strings.TrimPrefix(wanted, "sha256-"), ".sig"); ok && registry.IsDerivedTag(wanted) {
		return h.signatureTag(digest.NewDigestFromEncoded(digest.SHA256, hex))
	}
	// A tag may stand for an image of each platform, and for one from a USB stick.
	var found registry.Manifest
	var newest time.Time
	for _, img := range h.images {
		own := registry.NewManifest(img.Descriptor.MediaType, img.RawManifest)
		if string(own.Digest) == wanted {
			return own, true
		}
		i := slices.IndexFunc(img.Names, func(name string) bool { return h.tagOf(name) == wanted })
		if created := cmp.Or(img.Config.Created, &time.Time{}); i >= 0 && !created.Before(newest) {
			if found, newest = own, *created; strings.Contains(img.Names[i], platformMark) {
				found = h.indexOf(own)
			}
		}
	}
	return found, found.Raw != nil
}

// indexOf returns the last index that lists an image, or failing that the image.
func (h heldRepository) indexOf(img registry.Manifest) registry.Manifest {
	for _, a := range slices.Backward(h.attachments) {
		index, err := image.ParseIndex(a.Raw)
		if err == nil && slices.ContainsFunc(index.Manifests, func(d v1.Descriptor) bool { return d.Digest == img.Digest }) {
			return registry.NewManifest("", a.Raw)
		}
	}
	return img
}

// signatureTag returns what cosign would keep under the tag for subject.
func (h heldRepository) signatureTag(subject digest.Digest) (registry.Manifest, bool) {
	for _, a := range slices.Backward(h.attachments) {
		signatures, _ := signature.Read(a)
		if slices.ContainsFunc(signatures, func(s signature.Signature) bool { return s.Format() == signature.Cosign && s.Subject() == subject }) {
			return registry.NewManifest("", a.Raw), true
		}
	}
	return registry.Manifest{}, false
}

func (h heldRepository) referrers(subject digest.Digest) (found []v1.Descriptor, _ bool) {
	for _, a := range h.attachments {
		if m, err := image.ParseManifest(a.Raw); err == nil && m.Subject != nil && m.Subject.Digest == subject {
			entry := image.Describe(m.MediaType, a.Raw)
			entry.ArtifactType, entry.Annotations = cmp.Or(m.ArtifactType, m.Config.MediaType), m.Annotations
			found = append(found, entry)
		}
	}
	return found, h.has(subject)
}

// imageWith returns the manifest of an image that has a blob.
func (h heldRepository) imageWith(blob digest.Digest) (registry.Manifest, bool) {
	for _, img := range slices.Backward(h.images) {
		if img.ID() == blob || slices.ContainsFunc(img.Layers, func(l image.Layer) bool { return l.Digest == blob }) {
			return registry.NewManifest(img.Descriptor.MediaType, img.RawManifest), true
		}
	}
	return registry.Manifest{}, false
}
