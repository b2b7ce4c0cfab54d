package registry

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"net/http"
	"slices"

	"github.com/opencontainers/go-digest"
	v1 "github.com/opencontainers/image-spec/specs-go/v1"

	"github.com/sheaf/sheaf/internal/image"
	"github.com/sheaf/sheaf/internal/progress"
)

// tagAttempts is how often a tag is written while another writer replaces it.
// A tag cannot be updated atomically, so each write is followed by a look.
const tagAttempts = 5

func withDigest(d digest.Digest) func(v1.Descriptor) bool {
	return func(entry v1.Descriptor) bool { return entry.Digest == d }
}

// Attach stores a manifest of any artifact type whose blobs are there, and sees
// that Referrers lists it for its subject, which need not be in the repository.
// It writes nothing if that is so already. Where the registry will not have it
// as a referrer, it goes under a plain tag.
func (r *Repository) Attach(ctx context.Context, m Manifest) error {
	parsed, err := ParseReferrer(m.Raw)
	if err != nil || parsed.Subject == nil {
		return fmt.Errorf("manifest %s has no subject", m.Digest)
	}
	subject, entry := parsed.Subject.Digest, m.Descriptor
	entry.ArtifactType, entry.Annotations = cmp.Or(parsed.ArtifactType, parsed.Config.MediaType), parsed.Annotations

	listed, err := r.Referrers(ctx, subject)
	if err != nil {
		return err
	}
	if slices.ContainsFunc(listed, withDigest(m.Digest)) {
		// A registry may collect the manifest as untagged, and leave the list.
		if _, err := r.Manifest(ctx, m.Digest.String()); err == nil {
			return nil
		}
	}
	if err = r.PutManifest(ctx, m.Digest.String(), m); err == nil {
		err = r.enlist(ctx, subject, entry)
	}
	if status, refused := refusal(err); !cannotList(err) || refused && status.Status == http.StatusUnauthorized || image.IsIndex(m.Raw) {
		return err
	}
	tag, failure := r.carry(ctx, m, parsed)
	if failure != nil {
		return fmt.Errorf("%w; nor under a plain tag: %w", err, failure)
	}
	r.warnOnce(ctx, "plain tags", fmt.Sprintf("%s cannot be a referrer, since %v; such artifacts go under plain tags like %s, which only sheaf finds, and not its first release",
		image.Short(m.Digest), err, tag))
	return nil
}

// enlist adds entry to the tag schema's list, unless the referrers API shows it.
// That is a surer sign than the header with which a registry says that it will.
func (r *Repository) enlist(ctx context.Context, subject digest.Digest, entry v1.Descriptor) error {
	indexed, err := r.referrersByAPI(ctx, subject)
	if err != nil || slices.ContainsFunc(indexed, withDigest(entry.Digest)) {
		return err
	}
	return r.editTagList(ctx, subject, func(list []v1.Descriptor) []v1.Descriptor {
		if slices.ContainsFunc(list, withDigest(entry.Digest)) {
			return list
		}
		return append(list, entry)
	})
}

// editTagList applies edit, which adds or removes entries, until it has no effect.
func (r *Repository) editTagList(ctx context.Context, subject digest.Digest, edit func([]v1.Descriptor) []v1.Descriptor) error {
	for range tagAttempts {
		index, err := r.referrersByTag(ctx, subject)
		if err != nil {
			return err
		}
		edited := edit(slices.Clone(index.Manifests))
		if len(edited) == len(index.Manifests) {
			return nil
		}
		// A registry may refuse a list that names a manifest which it has collected.
		index.Manifests = append([]v1.Descriptor{}, slices.DeleteFunc(edited, func(d v1.Descriptor) bool {
			_, err := r.resolve(ctx, d.Digest.String())
			return errors.Is(err, fs.ErrNotExist) && slices.ContainsFunc(index.Manifests, withDigest(d.Digest))
		})...)
		raw, err := json.Marshal(index)
		if err != nil {
			return err
		}
		if err := r.PutManifest(ctx, digestTag(subject), NewManifest(v1.MediaTypeImageIndex, raw)); err != nil {
			return err
		}
	}
	return r.contested(digestTag(subject))
}

func (r *Repository) contested(tag string) error {
	return fmt.Errorf("another writer keeps replacing tag %s:%s; try again", r.Name(), tag)
}

// Detach undoes Attach. It fails if the referrer can still be found afterwards.
// The blobs stay until the registry collects them.
func (r *Repository) Detach(ctx context.Context, subject, referrer digest.Digest) error {
	// The list goes first, so that no reader finds an entry that leads nowhere.
	err := r.editTagList(ctx, subject, func(list []v1.Descriptor) []v1.Descriptor { return slices.DeleteFunc(list, withDigest(referrer)) })
	if errors.Is(err, errForeignTag) {
		err = nil
	}
	failure := errors.Join(err, r.dropCarriers(ctx, subject, referrer), r.deleteManifest(ctx, referrer))
	r.carried.Delete(referrer)
	listed, err := r.Referrers(ctx, subject)
	if err != nil {
		return err
	}
	if slices.ContainsFunc(listed, withDigest(referrer)) {
		// An entry that cannot be removed is harmless once its manifest is gone.
		if _, err := r.Manifest(ctx, referrer.String()); !errors.Is(err, fs.ErrNotExist) {
			return cmp.Or(failure, err, fmt.Errorf("%s still lists it", r.host))
		}
	} else if failure != nil {
		progress.Infof(ctx, "%s is no longer listed, but stays in the registry: %s", image.Short(referrer), failure.Error())
	}
	return nil
}
