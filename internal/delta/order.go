package delta

import (
	"errors"
	"slices"
)

// Follows reports whether d applies to the image that earlier makes.
func (d *Delta) Follows(earlier *Delta) bool {
	return d.Source == earlier.Target || d.SourceID == earlier.Image.ID()
}

// A Chain is deltas of which each applies to the image that the one before makes.
type Chain []*Delta

// Size is the sum of the deltas' sizes.
func (c Chain) Size() (size int64) {
	for _, d := range c {
		size += d.Size()
	}
	return size
}

// ErrCycle says that every delta of a set leads on to another, so none is the last.
var ErrCycle = errors.New("the deltas lead in a circle, so none of their images is the newest")

// Order sorts deltas that come in any order. For each image that they make and
// do not lead on from, it returns the smallest chain to it whose first delta can
// be applied now, as ready says. Where there is none, the chain is one delta that
// makes the image, and applying that will say what it lacks.
func Order(deltas []*Delta, ready func(*Delta) bool) ([]Chain, error) {
	best := map[*Delta]Chain{}
	for _, d := range deltas {
		if ready(d) {
			best[d] = Chain{d}
		}
	}
	// Sizes are positive, so chains stop getting smaller, and none has a delta twice.
	for improved := true; improved; {
		improved = false
		for _, earlier := range deltas {
			for _, d := range deltas {
				if best[earlier] == nil || !d.Follows(earlier) {
					continue
				}
				if longer := append(slices.Clip(best[earlier]), d); best[d] == nil || longer.Size() < best[d].Size() {
					best[d], improved = longer, true
				}
			}
		}
	}
	var chains []Chain
	for _, d := range deltas {
		if slices.ContainsFunc(deltas, func(later *Delta) bool { return later.Image.ID() != d.Image.ID() && later.Follows(d) }) {
			continue
		}
		i := slices.IndexFunc(chains, func(c Chain) bool { return c[len(c)-1].Target == d.Target })
		switch {
		case i < 0 && best[d] == nil:
			chains = append(chains, Chain{d})
		case i < 0:
			chains = append(chains, best[d])
		case best[d] != nil && (best[chains[i][0]] == nil || best[d].Size() < chains[i].Size()):
			chains[i] = best[d]
		}
	}
	if len(chains) == 0 {
		return nil, ErrCycle
	}
	return chains, nil
}
