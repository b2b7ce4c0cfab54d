package engine

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"path"
	"slices"
	"strings"
	"time"

	"github.com/opencontainers/go-digest"

	"github.com/sheaf/sheaf/internal/image"
	"github.com/sheaf/sheaf/internal/progress"
	"github.com/sheaf/sheaf/internal/store"
	"github.com/sheaf/sheaf/internal/view/bound"
)

// Summary is an image in a list.
type Summary struct {
	// Names is empty if the image is dangling.
	Names []string `json:"names"`
	// BoundNames are those by which host images bind it.
	BoundNames []string      `json:"bound_names,omitempty"`
	Digest     digest.Digest `json:"digest"`
	ID         digest.Digest `json:"id"`
	Platform   string        `json:"platform"`
	Created    *time.Time    `json:"created"`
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

// List returns the images in the store, or those that match one of the patterns.
func (e *Engine) List(ctx context.Context, patterns ...string) ([]Summary, error) {
	list := []Summary{}
	st, err := e.ExistingStore(ctx)
	if err != nil || st == nil {
		return list, err
	}
	records, err := st.Records()
	boundNames := boundNamesOf(ctx, st, records)
	for _, r := range records {
		s := summarize(r)
		s.BoundNames = boundNames[r.Digest()]
		if len(patterns) == 0 || s.narrowTo(patterns) {
			list = append(list, s)
		}
	}
	slices.SortFunc(list, byName)
	return list, err
}

// boundNamesOf lists the names that images have only as the bound images of hosts.
func boundNamesOf(ctx context.Context, st *store.Store, records []store.Record) map[digest.Digest][]string {
	if !slices.ContainsFunc(records, func(r store.Record) bool { return len(r.Names) == 0 }) {
		return nil
	}
	links, err := bound.Links(st, records)
	if err != nil {
		progress.Warnf(ctx, "cannot tell which images are bound: %v", err)
	}
	names := map[digest.Digest][]string{}
	for _, l := range links {
		named := func(r store.Record) bool { return r.Digest() == l.Manifest && len(r.Names) > 0 }
		if !slices.Contains(names[l.Manifest], l.Name) && !slices.ContainsFunc(records, named) {
			names[l.Manifest] = append(names[l.Manifest], l.Name)
		}
	}
	return names
}

// narrowTo reports whether a pattern matches the start of one of the image's
// digests or else its names, in which case it keeps only the names that match.
func (s *Summary) narrowTo(patterns []string) bool {
	const shortestDigest = 4
	for _, pattern := range patterns {
		hex := strings.TrimPrefix(pattern, "sha256:")
		if len(hex) >= shortestDigest && (strings.HasPrefix(string(s.Digest), "sha256:"+hex) || strings.HasPrefix(string(s.ID), "sha256:"+hex)) {
			return true
		}
	}
	other := func(name string) bool {
		return !slices.ContainsFunc(patterns, func(pattern string) bool { return nameMatches(name, pattern) })
	}
	s.Names, s.BoundNames = slices.DeleteFunc(s.Names, other), slices.DeleteFunc(s.BoundNames, other)
	return len(s.Names)+len(s.BoundNames) > 0
}

// nameMatches accepts a name with or without its tag, and without any of its leading parts.
func nameMatches(name, pattern string) bool {
	for more := true; more; _, name, more = strings.Cut(name, "/") {
		repository, tag := image.SplitTag(name)
		for _, form := range []string{name, repository, repository + ":" + cmp.Or(tag, "latest")} {
			if matches, _ := path.Match(pattern, form); matches || form == pattern {
				return true
			}
		}
	}
	return false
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
		return nil, fmt.Errorf("remove names: %w", e.explainIfBound(ctx, err, references))
	}
	for _, reference := range references {
		r, err := st.Lookup(reference)
		if err == nil && len(r.Names) == 0 && !slices.ContainsFunc(removed, func(gone store.Removal) bool { return gone.Digest == r.Digest() }) {
			progress.Infof(ctx, "%s has no name to remove; a prune frees it unless it is pinned", reference)
		}
	}
	trimViews(ctx, e.views(st))
	return removed, nil
}

// explainIfBound replaces the error for a name that List shows and no image has of its own.
func (e *Engine) explainIfBound(ctx context.Context, err error, references []string) error {
	images, _ := e.List(ctx)
	for _, img := range images {
		for _, name := range img.BoundNames {
			if errors.Is(err, store.ErrNotFound) && slices.Contains(references, name) {
				return fmt.Errorf("%s is a bound image, which stays as long as a host image binds it; remove that one", name)
			}
		}
	}
	return err
}
