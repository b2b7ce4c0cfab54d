package transfer

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/opencontainers/go-digest"

	"github.com/sheaf/sheaf/internal/image"
	"github.com/sheaf/sheaf/internal/image/registry"
)

// minDigestPrefix keeps a slip of the finger from matching a delta.
const minDigestPrefix = 6

// A candidate is a delta that may be removed.
type candidate struct {
	ListedDelta
	platform image.Platform
	sourceID digest.Digest
}

func (r Removal) choose(ctx context.Context, remote *registry.Remote, images []*image.Image) ([]ListedDelta, error) {
	var all, direct, picked []candidate
	for _, img := range images {
		steps, err := lineage(ctx, remote, img.Digest())
		if err != nil {
			return nil, err
		}
		for _, s := range steps {
			c := candidate{s.listed(img), image.PlatformOf(img.Config.Platform), s.SourceID}
			if all = append(all, c); s.hops == 1 && (r.Format == "" || r.Format == c.Format) {
				direct = append(direct, c)
			}
		}
	}
	for _, text := range r.Digests {
		prefix := strings.TrimPrefix(text, "sha256:")
		matches := slices.DeleteFunc(slices.Clone(all), func(c candidate) bool { return !strings.HasPrefix(c.Digest.Encoded(), prefix) })
		if len(prefix) < minDigestPrefix || len(matches) != 1 {
			return nil, fmt.Errorf("%q is not the digest, or the first %d or more digits, of one delta that leads to it", text, minDigestPrefix)
		}
		picked = append(picked, matches...)
	}
	for _, from := range r.From {
		matches, err := r.startingAt(ctx, from, direct)
		if err != nil {
			return nil, err
		}
		picked = append(picked, matches...)
	}
	if r.All || r.Format != "" && len(r.From) == 0 {
		picked = append(picked, direct...)
	}
	chosen := []ListedDelta{}
	for _, c := range all {
		if slices.ContainsFunc(picked, func(p candidate) bool { return p.Digest == c.Digest }) {
			chosen = append(chosen, c.ListedDelta)
		}
	}
	return chosen, nil
}

// startingAt returns the candidates that apply to an old image.
func (r Removal) startingAt(ctx context.Context, from image.Ref, candidates []candidate) (matches []candidate, _ error) {
	ids := map[image.Platform]digest.Digest{}
	for _, c := range candidates {
		if _, known := ids[c.platform]; !known {
			old, err := r.Open(ctx, from, c.platform)
			if errors.Is(err, image.ErrNoPlatform) {
				continue
			} else if err != nil {
				return nil, err
			}
			ids[c.platform] = old.ID()
			_ = old.Close() // It was only read.
		}
		if c.sourceID == ids[c.platform] {
			matches = append(matches, c)
		}
	}
	if len(matches) == 0 {
		return nil, fmt.Errorf("no such delta leads directly to it from %s", from)
	}
	return matches, nil
}
