package layerparse

import (
	"math"
	"slices"
	"sort"

	"github.com/sheaf/sheaf/internal/format/layerparse/predictor"
	"github.com/sheaf/sheaf/internal/format/lz"
	"github.com/sheaf/sheaf/internal/format/rangecode"
)

const (
	// sampleTokens is how much of a part a trial codes.
	sampleTokens = 4000
	// A profile fits if it is wrong about fewer than one token in so many.
	fitting = 500
	// longestRest is the most parts between two trials of every profile.
	longestRest = 32
)

// chooser finds the profile of a blob's encoder by trying them on the start of
// each part. It sees the parts in order, so its choices do not depend on timing.
type chooser struct {
	// latest is the latest choice, and place its index among the known profiles.
	latest predictor.Profile
	place  int
	trials predictor.Predictor
	// If no profile fits, rest parts pass before all are tried again, and
	// then twice as many.
	rest, lastRest int
}

// choose returns one of the known profiles.
func (c *chooser) choose(part *lz.Part, history []byte, known []predictor.Profile) predictor.Profile {
	switch {
	case len(part.Runs) == 0:
		return predictor.Profile{}
	case part.Chained && !part.Runs[0].Fresh:
		return c.latest // a zstd frame keeps its profile
	case c.rest > 0:
		c.rest--
	case !c.audition(sampleOf(part), history, known):
		c.lastRest = min(2*c.lastRest+1, longestRest)
		c.rest = c.lastRest
	}
	c.latest = known[c.place]
	return c.latest
}

// audition looks for a better profile unless the latest fits, and reports whether the winner does.
func (c *chooser) audition(sample *lz.Part, history []byte, known []predictor.Profile) bool {
	tolerated := len(sample.Tokens) / fitting
	best := c.try(known[c.place], sample, history, 0)
	if best.misses <= tolerated {
		return true
	}
	for i := 0; i < len(known) && best.misses > 0; i++ {
		if t := c.try(known[i], sample, history, best.size); t.size < best.size {
			c.place, best = i, t
		}
	}
	return best.misses <= tolerated
}

// trial is how a profile did on a sample.
type trial struct{ size, misses int }

// try codes a sample. It gives up beyond the size limit, unless that is 0.
func (c *chooser) try(profile predictor.Profile, sample *lz.Part, history []byte, limit int) trial {
	coder := rangecode.NewEncoder()
	c.trials.Limit = limit
	c.trials.Start(history)
	if c.trials.Code(coder, profile, sample) != nil {
		return trial{math.MaxInt, math.MaxInt}
	}
	return trial{coder.Len(), c.trials.Misses}
}

// sampleOf is the start of a part. It holds whole zstd blocks, since an encoder
// looks at all of a block before it starts.
func sampleOf(part *lz.Part) *lz.Part {
	if len(part.Tokens) <= sampleTokens {
		return part
	}
	end := part.Tokens[sampleTokens-1].End()
	last := slices.IndexFunc(part.Runs, func(r lz.Run) bool { return r.End >= end })
	sample := &lz.Part{Runs: slices.Clone(part.Runs[:last+1])}
	if part.Family == lz.Zstd {
		end = part.Runs[last].End
	}
	tokens := sort.Search(len(part.Tokens), func(i int) bool { return int(part.Tokens[i].Pos) >= end })
	sample.Stream = lz.Stream{Family: part.Family, Plain: part.Plain[:end], Tokens: part.Tokens[:tokens]}
	sample.Runs[last].End = end
	return sample
}
