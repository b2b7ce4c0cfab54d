package engine

import (
	"context"
	"fmt"
	"slices"

	"github.com/sheaf/sheaf/internal/disk"
	"github.com/sheaf/sheaf/internal/storepath"
)

// Usage is the space that the store takes, in bytes.
type Usage struct {
	Images    []ImageUsage `json:"images"`
	Blobs     int64        `json:"blobs"`
	Parses    int64        `json:"parses"`
	Pool      int64        `json:"pool"`
	Temporary int64        `json:"temporary"`
	// Parts divide the whole store, views and VMs included.
	Parts []PartUsage `json:"parts"`
	// Logical is the sum of the images' logical sizes.
	Logical int64 `json:"logical"`
	// Total is the real size on disk, with each shared block counted once.
	Total int64 `json:"total"`
	// SavedByImages is what it saves that equal files are stored once, and
	// SavedByReflinks that views share the pool's blocks.
	SavedByImages   int64 `json:"saved_by_images"`
	SavedByReflinks int64 `json:"saved_by_reflinks"`
}

// PartUsage is the space of one part of the store.
type PartUsage struct {
	Name string `json:"name"`
	// Apparent is what du would count.
	Apparent int64 `json:"apparent"`
	// Real leaves out the blocks that it shares with itself or an earlier part.
	Real int64 `json:"real"`
}

// parts are measured in this order, so the pool is charged for what is shared.
var parts = []struct{ name, dir string }{
	{"pool", storepath.Pool}, {"blobs", storepath.Blobs},
	{"podman", storepath.Podman}, {"ostree", storepath.OSTree}, {"disk", storepath.Disks}, {"parses", storepath.Parses}, {"other", ""},
}

// ImageUsage is the space of one image.
type ImageUsage struct {
	Summary
	// Logical is the size of its layers, uncompressed.
	Logical int64 `json:"logical"`
	// Unique is what removing it, and no other, frees.
	Unique int64 `json:"unique"`
}

// Usage measures the store.
func (e *Engine) Usage(ctx context.Context) (Usage, error) {
	result := Usage{Images: []ImageUsage{}, Parts: []PartUsage{}}
	st, err := e.ExistingStore(ctx)
	if err != nil || st == nil {
		return result, err
	}
	u, err := st.Usage(ctx)
	if err != nil {
		return result, fmt.Errorf("measure the store: %w", err)
	}
	records, _ := st.Records() // Usage has just read them
	boundNames := boundNamesOf(ctx, st, records)
	for _, img := range u.Images {
		s := summarize(img.Record)
		s.BoundNames = boundNames[s.Digest]
		result.Images = append(result.Images, ImageUsage{s, img.Logical, img.Unique})
		result.Logical += img.Logical
	}
	slices.SortFunc(result.Images, func(a, b ImageUsage) int { return byName(a.Summary, b.Summary) })
	result.Blobs, result.Pool, result.Temporary, result.SavedByImages = u.Blobs, u.Pool, u.Temporary, max(result.Logical-u.Pool, 0)
	result.Parses = u.Parses
	var meter disk.Meter
	for _, part := range parts {
		size, err := meter.Measure(ctx, st.Path(part.dir))
		if err != nil {
			return result, fmt.Errorf("measure the store: %w", err)
		}
		if part.dir == storepath.Parses && u.Parses == 0 {
			continue // A store without parses lists the parts that it always has.
		}
		result.Parts = append(result.Parts, PartUsage{part.name, size.Apparent, size.Real})
		result.Total += size.Real
		result.SavedByReflinks += size.Apparent - size.Real
	}
	return result, nil
}
