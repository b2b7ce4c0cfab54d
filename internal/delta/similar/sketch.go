// Package similar chooses, for a new file, the old files worth diffing it with.
//
// Names find the earlier version of a file even when little of its content
// survives unchanged, also under another version number, directory or hardlink
// name. Content sketches find the rest: renamed files, and the several files
// that one was put together from. Equal input gives equal choices.
package similar

import (
	"math/bits"
	"slices"
)

const (
	// A sketch keeps one window of 16 bytes in 2^sparseness, chosen by content.
	// A sparser sample is a subset of a denser one, so any two can be compared.
	minSparseness   = 3
	usualSparseness = 8
	fewFeatures     = 32
	manyFeatures    = 1 << 17
)

// A Sketch is a small sample of a file's content: about 1/64 of its size, and
// at most 1 MiB.
type Sketch struct {
	size       int64
	sparseness int
	features   []uint32 // sorted, distinct
}

// Size returns the size of the file.
func (s Sketch) Size() int64 { return s.size }

// SketchOf sketches data.
func SketchOf(data []byte) Sketch {
	s := NewSketcher(int64(len(data)))
	s.add(data)
	return s.Sketch()
}

// A Sketcher sketches what is written to it.
type Sketcher struct {
	sketch         Sketch
	hash, previous uint64
}

// NewSketcher returns a Sketcher for a file of the given size.
func NewSketcher(size int64) *Sketcher {
	sparseness := min(max(bits.Len64(uint64(size)/(2*fewFeatures)), minSparseness), usualSparseness)
	sparseness = max(sparseness, bits.Len64(uint64(size)/manyFeatures))
	return &Sketcher{sketch: Sketch{size: size, sparseness: sparseness}}
}

// Write never fails.
func (s *Sketcher) Write(p []byte) (int, error) {
	s.add(p)
	return len(p), nil
}

func (s *Sketcher) add(p []byte) {
	h, limit := s.hash, uint64(1)<<(64-s.sketch.sparseness)
	for _, b := range p {
		if h = h<<4 + gear[b]; h < limit && h != s.previous {
			s.previous = h
			s.keep(uint32(mix(h)))
		}
	}
	s.hash = h
}

// keep bounds the sketch of a file that repeats a sampled pattern for ever.
func (s *Sketcher) keep(feature uint32) {
	if len(s.sketch.features) < 2*manyFeatures {
		s.sketch.features = append(s.sketch.features, feature)
	}
}

// Sketch returns the sketch, once the whole file is written.
func (s *Sketcher) Sketch() Sketch {
	slices.Sort(s.sketch.features)
	s.sketch.features = slices.Clone(slices.Compact(s.sketch.features))
	return s.sketch
}

var gear = func() (table [256]uint64) {
	for i := range table {
		table[i] = mix(uint64(i) + 1)
	}
	return table
}()

func mix(x uint64) uint64 {
	for range 3 {
		x *= 0x9e3779b97f4a7c15
		x ^= x >> 31
	}
	return x
}
