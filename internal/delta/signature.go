package delta

import (
	"context"
	"errors"
	"maps"
	"slices"

	v1 "github.com/opencontainers/image-spec/specs-go/v1"

	"github.com/sheaf/sheaf/internal/image"
)

// ReadSignatures returns the signature artifacts in an archive or layout. There
// is at least one.
func ReadSignatures(ctx context.Context, ref image.Ref, scratch image.Scratch) ([]image.Artifact, error) {
	layout, err := image.OpenLayout(ctx, ref.Location, scratch)
	if err != nil {
		return nil, err
	}
	defer layout.Close()
	entries, err := entriesNamed(layout, ref.Name)
	if err != nil {
		return nil, err
	}
	var list []v1.Descriptor
	for _, entry := range entries {
		attached, err := image.AttachmentsOf(entry)
		if err != nil {
			return nil, err
		}
		list = append(list, attached...)
		_, err = image.Load(ctx, layout, entry)
		if other, ok := errors.AsType[*image.NotImageError](err); ok && !other.IsDelta() {
			list = append(list, v1.Descriptor{MediaType: entry.MediaType, Digest: entry.Digest, Size: entry.Size})
		} else if _, damaged := errors.AsType[*image.MismatchError](err); damaged {
			return nil, err
		}
	}
	if len(list) == 0 {
		return nil, errors.New("it holds no cosign signature")
	}
	return image.LoadAttachments(ctx, layout, list)
}

// embed returns the entries for img's attachments, and adds their blobs to blobs.
func embed(ctx context.Context, img *image.Image, blobs image.Blobs) ([]v1.Descriptor, error) {
	attachments, err := img.Attachments(ctx)
	if err != nil {
		return nil, err
	}
	var entries []v1.Descriptor
	for _, a := range attachments {
		parts, err := a.Parts()
		if err != nil {
			return nil, err
		}
		r := roleSignature
		if image.IsIndex(a.Raw) {
			r = roleIndex
		}
		entry := r.as(blobs.Add(a.Descriptor.MediaType, a.Raw), "")
		entry.ArtifactType = a.Descriptor.ArtifactType
		for key, value := range a.Descriptor.Annotations {
			if key != annotationRole {
				entry.Annotations[key] = value
			}
		}
		entries = append(entries, entry)
		for _, part := range parts {
			blobs[part.Digest] = a.Blobs[part.Digest]
			entries = append(entries, roleSignatureContent.as(part, ""))
		}
	}
	return entries, nil
}

// readAttachments undoes embed.
func (d *Delta) readAttachments(ctx context.Context) error {
	list := slices.Concat(d.entries(roleSignature), d.entries(roleIndex))
	for i := range list {
		list[i].Annotations = maps.Clone(list[i].Annotations)
		if delete(list[i].Annotations, annotationRole); len(list[i].Annotations) == 0 {
			list[i].Annotations = nil
		}
	}
	found, err := image.LoadAttachments(ctx, d.Content, list)
	d.Image.Attach(found...)
	return err
}
