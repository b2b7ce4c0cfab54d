package layerparse

import (
	"math"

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
	current predictor.Profile
	trials  predictor.Predictor
	// If no profile fits, rest parts pass before all are tried again, and
	// then twice as many.
	rest, lastRest int
}

func (c *chooser) choose(part *lz.Part, history []byte, window int) predictor.Profile {
	known := predictor.Known(part.Family, window)
	if c.current == (predictor.Profile{}) {
		c.current = known[0]
	}
	// Inside a zstd frame a trial would lack the window, and a change lose it.
	if len(part.Runs) == 0 || part.Chained && !part.Runs[0].Fresh {
		return c.current
	}
	if c.rest > 0 {
		c.rest--
		return c.current
	}
	sample := sampleOf(part)
	least, fits := c.try(c.current, sample, history)
	if fits {
		return c.current
	}
	for _, profile := range known {
		if size, ok := c.try(profile, sample, history); size < least {
			c.current, least, fits = profile, size, ok
		}
		if fits && c.trials.Misses == 0 {
			break
		}
	}
	if !fits {
		c.lastRest = min(2*c.lastRest+1, longestRest)
		c.rest = c.lastRest
	}
	return c.current
}

// try returns the size of a sample's tokens under a profile, and whether that fits.
func (c *chooser) try(profile predictor.Profile, sample *lz.Part, history []byte) (size int, fits bool) {
	coder := rangecode.NewEncoder()
	c.trials.Start(history)
	if c.trials.Code(coder, profile, sample) != nil {
		return math.MaxInt, false
	}
	return coder.Len(), c.trials.Misses <= len(sample.Tokens)/fitting
}

// sampleOf is the start of a part, up to the end of a token.
func sampleOf(part *lz.Part) *lz.Part {
	if len(part.Tokens) <= sampleTokens {
		return part
	}
	sample := &lz.Part{Stream: lz.Stream{Family: part.Family, Tokens: part.Tokens[:sampleTokens]}}
	end := sample.Tokens[sampleTokens-1].End()
	sample.Plain = part.Plain[:end]
	for _, run := range part.Runs {
		sample.Runs = append(sample.Runs, lz.Run{End: min(run.End, end), Fresh: run.Fresh})
		if run.End >= end {
			break
		}
	}
	return sample
}
