package engine

import (
	"context"
	"fmt"
	"slices"
)

// Usage is the space that the store takes, in bytes.
type Usage struct {
	Images    []ImageUsage `json:"images"`
	Blobs     int64        `json:"blobs"`
	Pool      int64        `json:"pool"`
	Temporary int64        `json:"temporary"`
	Total     int64        `json:"total"`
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
	result := Usage{Images: []ImageUsage{}}
	st, err := e.ExistingStore(ctx)
	if err != nil || st == nil {
		return result, err
	}
	u, err := st.Usage(ctx)
	if err != nil {
		return result, fmt.Errorf("measure the store: %w", err)
	}
	for _, img := range u.Images {
		result.Images = append(result.Images, ImageUsage{summarize(img.Record), img.Logical, img.Unique})
	}
	slices.SortFunc(result.Images, func(a, b ImageUsage) int { return byName(a.Summary, b.Summary) })
	result.Blobs, result.Pool, result.Temporary, result.Total = u.Blobs, u.Pool, u.Temporary, u.Blobs+u.Pool+u.Temporary
	return result, nil
}
