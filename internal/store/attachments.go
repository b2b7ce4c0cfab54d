package store

import (
	"cmp"
	"context"
	"errors"
	"slices"

	"github.com/opencontainers/go-digest"
	v1 "github.com/opencontainers/image-spec/specs-go/v1"

	"github.com/sheaf/sheaf/internal/image"
	"github.com/sheaf/sheaf/internal/progress"
)

// attachmentBlobs lists the blobs of an image's attachments, reading only their
// manifests. A manifest that is missing or damaged stands for itself alone.
func (s *Store) attachmentBlobs(ctx context.Context, img *image.Image) (blobs []digest.Digest, _ error) {
	for _, desc := range img.AttachmentList() {
		blobs = append(blobs, desc.Digest)
		raw, err := image.ReadBlob(ctx, s, desc, image.MaxManifestSize)
		if _, damaged := errors.AsType[*image.MismatchError](err); damaged || errors.Is(err, image.ErrNoBlob) {
			continue
		} else if err != nil {
			return nil, err
		}
		parts, err := image.Artifact{Raw: raw}.Parts()
		if err != nil {
			return nil, err
		}
		for _, part := range parts {
			blobs = append(blobs, part.Digest)
		}
	}
	return blobs, nil
}

// mergeAttachments returns the attachments that an image is to have, of its own
// and those in the store, and those in the store for which the budget has no
// room. A repair also gives up the ones that it could not get back.
func (s *Store) mergeAttachments(ctx context.Context, img *image.Image, repair bool) (all []image.Artifact, dropped []v1.Descriptor, _ error) {
	own, err := img.Attachments(ctx)
	if err != nil {
		return nil, nil, err
	}
	record, err := s.Lookup(img.Digest().String())
	if err != nil || record.Digest() != img.Digest() {
		return own, nil, nil // If index.json cannot be read, recording the image says so.
	}
	kept, damage := image.LoadAttachments(ctx, s, record.Attachments)
	if damage != nil && !repair {
		return own, nil, context.Cause(ctx)
	}
	all = image.WithinBudget(slices.Concat(kept, own))
	for _, desc := range record.Attachments {
		if !slices.ContainsFunc(all, func(a image.Artifact) bool { return a.Is(desc) }) {
			dropped = append(dropped, desc)
		}
	}
	if len(dropped) > 0 {
		progress.Warnf(ctx, "%s no longer has %d of its %d signatures and other attachments", record, len(dropped), len(record.Attachments))
	}
	return all, dropped, context.Cause(ctx)
}

// changeAttachments adds to a record's attachments and takes from them. Another
// process may have added some since they were merged.
func (r *Record) changeAttachments(added []image.Artifact, dropped []v1.Descriptor) {
	r.Attachments = slices.DeleteFunc(r.Attachments, func(had v1.Descriptor) bool {
		return slices.ContainsFunc(dropped, func(d v1.Descriptor) bool { return d.Digest == had.Digest })
	})
	for _, a := range added {
		r.attach(a.Descriptor)
	}
}

// checkAttachments notes the blobs of a record's attachments that are missing or damaged.
func (c *checker) checkAttachments(ctx context.Context, img *image.Image, r Record) {
	blobs, err := c.store.attachmentBlobs(ctx, img)
	if err != nil {
		c.note("image", string(r.Digest()), err, r.Digest(), r)
	}
	for _, d := range blobs {
		if err := c.badBlobs[d]; err != nil || !c.store.HasBlob(d) {
			c.note("blob", string(d), cmp.Or(err, image.NoBlob(d)), r.Digest(), r)
		}
	}
}

// restoreAttachments gives img those of r that the store or the origin has. If
// one is lost for good, the origin's present ones stand in for it.
func (m *mendSource) restoreAttachments(ctx context.Context, img *image.Image, r Record) error {
	kept, damage := image.LoadAttachments(ctx, m.store, r.Attachments)
	img.Attach(kept...)
	if damage == nil {
		return nil
	}
	origin, err := m.origin()
	if err != nil {
		return err
	}
	if origin.Digest() != img.Digest() {
		kept, err = image.LoadAttachments(ctx, m, r.Attachments)
	} else {
		kept, err = origin.Attachments(ctx)
	}
	img.Attach(kept...)
	if errors.Is(err, image.ErrNoBlob) {
		return nil
	}
	return err
}
