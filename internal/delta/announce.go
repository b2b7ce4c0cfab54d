package delta

import (
	"cmp"
	"context"
	"strings"
	"time"

	v1 "github.com/opencontainers/image-spec/specs-go/v1"

	"github.com/sheaf/sheaf/internal/image"
	"github.com/sheaf/sheaf/internal/progress"
)

// Announce says which image the delta turns into which, and warns where the two
// look mistaken. old is the old image, or nil if that is not at hand.
func (d *Delta) Announce(ctx context.Context, old *image.Image) {
	if old == nil || old.Digest() != d.Source && old.ID() != d.SourceID {
		progress.Infof(ctx, "old image: %s", cmp.Or(d.Source, d.SourceID))
		progress.Infof(ctx, "new image: %s", describe(d.Image))
		return
	}
	Announce(ctx, old, d.Image)
}

// Announce is Delta.Announce for a delta that is yet to be made.
func Announce(ctx context.Context, old, target *image.Image) {
	progress.Infof(ctx, "old image: %s", describe(old))
	progress.Infof(ctx, "new image: %s", describe(target))
	switch before, after := created(old), created(target); {
	case old.ID() == target.ID():
		progress.Warnf(ctx, "the old and the new image are the same")
	case !before.IsZero() && !after.IsZero() && after.Before(before):
		progress.Warnf(ctx, "the new image was created before the old one, so this is a downgrade; if that is not meant, the two were swapped")
	}
}

// AnnounceWritten says what the delta saves, once it is in its place.
func (d *Delta) AnnounceWritten(ctx context.Context) {
	s := d.Summary()
	progress.Infof(ctx, "wrote a delta of %s in place of %s of changed layers", progress.Bytes(s.Size), progress.Bytes(s.ChangedSize))
}

// created is zero for an image that states no time, or the epoch as reproducible builds do.
func created(img *image.Image) time.Time {
	if t := img.Config.Created; t != nil && t.Unix() > 0 {
		return t.UTC()
	}
	return time.Time{}
}

func describe(img *image.Image) string {
	parts := []string{img.Digest().String()}
	if len(img.Names) > 0 {
		parts = append(parts, img.Names[0])
	}
	labels := img.Config.Config.Labels
	if version := cmp.Or(labels[v1.AnnotationVersion], img.Manifest.Annotations[v1.AnnotationVersion], labels["version"]); version != "" {
		parts = append(parts, "version "+version)
	}
	if t := created(img); !t.IsZero() {
		parts = append(parts, "created "+t.Format(time.RFC3339))
	}
	return strings.Join(parts, ", ")
}
