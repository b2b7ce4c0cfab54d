package transfer

import (
	"cmp"
	"slices"

	"github.com/opencontainers/go-digest"
	v1 "github.com/opencontainers/image-spec/specs-go/v1"

	"github.com/sheaf/sheaf/internal/delta"
)

// maxVersions bounds the images whose deltas one search looks at, and so the
// length of a chain.
const maxVersions = 32

// A hop is one delta of a chain, with the blobs of it that will be fetched.
type hop struct {
	*delta.Manifest
	payloads []v1.Descriptor
}

// A chain leads from one image to another. Its hops are in order of applying.
type chain struct {
	hops []hop
	cost int64
}

// A search looks for the cheapest chain from a held image to a target.
type search struct {
	deltasTo func(digest.Digest) ([]*delta.Manifest, error)
	// holds tells whether the image with this ID can be a base.
	holds func(digest.Digest) bool
	// price lists what has to be fetched of a delta, and its size.
	price func(*delta.Manifest) ([]v1.Descriptor, int64)
}

// cheapest runs Dijkstra's algorithm backwards from target, because a registry
// lists deltas by the image that they make. It asks about no version that is
// already dearer to reach than limit or than a complete chain.
func (s search) cheapest(target digest.Digest, limit int64) (best chain, found bool, err error) {
	open, seen := []chain{{}}, map[digest.Digest]bool{}
	for len(open) > 0 && len(seen) < maxVersions {
		slices.SortStableFunc(open, func(a, b chain) int { return cmp.Compare(a.cost, b.cost) })
		rest := open[0]
		if open = open[1:]; rest.cost >= limit {
			break
		}
		version := target
		if len(rest.hops) > 0 {
			version = rest.hops[0].Source
		}
		if version == "" || seen[version] {
			continue
		}
		seen[version] = true
		deltas, err := s.deltasTo(version)
		if err != nil {
			return best, found, err
		}
		for _, m := range deltas {
			payloads, cost := s.price(m)
			longer := chain{append([]hop{{m, payloads}}, rest.hops...), rest.cost + cost}
			if !s.holds(m.SourceID) {
				open = append(open, longer)
			} else if longer.cost < limit {
				best, found, limit = longer, true, longer.cost
			}
		}
	}
	return best, found, nil
}
