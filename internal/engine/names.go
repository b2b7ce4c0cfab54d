package engine

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/opencontainers/go-digest"

	"github.com/sheaf/sheaf/internal/image"
	"github.com/sheaf/sheaf/internal/store"
)

// Summary is an image in a list.
type Summary struct {
	// Names is empty if the image is dangling.
	Names    []string      `json:"names"`
	Digest   digest.Digest `json:"digest"`
	ID       digest.Digest `json:"id"`
	Platform string        `json:"platform"`
	Created  *time.Time    `json:"created"`
	// Size is that of the compressed layers, whether or not they are kept.
	Size int64 `json:"size"`
}

func summarize(r store.Record) Summary {
	s := Summary{Names: append([]string{}, r.Names...), Digest: r.Digest(), ID: r.ID(), Created: r.Created(), Size: r.Size()}
	if r.Descriptor.Platform != nil {
		s.Platform = image.PlatformOf(*r.Descriptor.Platform).String()
	}
	return s
}

// byName puts named images first, in order, and then the dangling ones.
func byName(a, b Summary) int {
	if len(a.Names) > 0 && len(b.Names) > 0 {
		return strings.Compare(a.Names[0], b.Names[0])
	}
	return cmp.Or(len(b.Names)-len(a.Names), cmp.Compare(a.Digest, b.Digest))
}

// List returns the images in the store. It reads only index.json.
func (e *Engine) List(ctx context.Context) ([]Summary, error) {
	list := []Summary{}
	st, err := e.ExistingStore(ctx)
	if err != nil || st == nil {
		return list, err
	}
	records, err := st.Records()
	for _, r := range records {
		list = append(list, summarize(r))
	}
	slices.SortFunc(list, byName)
	return list, err
}

// Tag gives an image in the store one more name.
func (e *Engine) Tag(ctx context.Context, reference, name string) (Summary, error) {
	st, err := e.Store(ctx)
	if err != nil {
		return Summary{}, err
	}
	r, err := st.Tag(ctx, reference, name)
	if err != nil {
		return Summary{}, fmt.Errorf("tag %s: %w", reference, err)
	}
	return summarize(r), e.changed(ctx, st)
}

// Remove takes names away, in the views too. The images stay in the pool until a Prune.
func (e *Engine) Remove(ctx context.Context, references []string) ([]store.Removal, error) {
	st, err := e.Store(ctx)
	if err != nil {
		return nil, err
	}
	removed, err := st.Untag(ctx, references...)
	if err != nil {
		return nil, fmt.Errorf("remove names: %w", err)
	}
	trimViews(ctx, e.views(st))
	return removed, nil
}
