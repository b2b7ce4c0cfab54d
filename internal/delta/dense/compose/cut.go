package compose

import (
	"cmp"
	"slices"

	"github.com/sheaf/sheaf/internal/delta/codec"
	"github.com/sheaf/sheaf/internal/delta/dense/catalog"
	"github.com/sheaf/sheaf/internal/delta/dense/frame"
)

// A Frame is a stretch of a layer.
type Frame struct {
	Layer        int
	Offset, Size int64
	// Largest is the most plain bytes in any of its files, a measure of the
	// memory that encoding takes.
	Largest int64
	pieces  []piece
	// Weight is a measure of the time that it takes.
	Weight  int64
	changed int64 // bytes that may end up in the payload
}

// A piece is some framing and then a unit, a window of one, or nothing.
type piece struct {
	framing      int64
	unit         *catalog.Unit
	offset, size int64 // in the unit
}

func whole(u *catalog.Unit) piece { return piece{unit: u, size: u.Size} }

// Frames are small enough to keep several cores busy, and otherwise as large as
// can be, since every one trains its models afresh.
const (
	fewFrames                = 12
	leastWeight, usualWeight = 4 << 20, 64 << 20
	// copyDiscount is how much faster copying is than patching.
	copyDiscount = 16
)

func (c *Composer) cut(layers []codec.Layer) {
	var total int64
	for _, files := range c.catalog.Layers {
		for _, f := range files {
			weight, _ := c.weigh(whole(&f.Unit))
			total += weight
		}
	}
	limit := min(max(total/fewFrames, leastWeight), usualWeight)
	for i, layer := range layers {
		f, end := &Frame{Layer: i}, int64(0)
		add := func(next piece) {
			weight, changed := c.weigh(next)
			if f.Size >= frame.MinSize && (f.Weight+weight/2 > limit || f.changed+changed > c.memory/8) {
				c.Frames, f = append(c.Frames, f), &Frame{Layer: i, Offset: f.Offset + f.Size}
			}
			f.pieces, f.Size = append(f.pieces, next), f.Size+next.framing+next.size
			f.Weight, f.changed, f.Largest = f.Weight+weight, f.changed+changed, max(f.Largest, weight)
		}
		framing := func(to int64) int64 {
			for ; to-end > frame.MaxFraming; end += frame.MaxFraming {
				add(piece{framing: frame.MaxFraming})
			}
			return to - end
		}
		for _, file := range c.catalog.Layers[i] {
			pieces := c.fitting(&file.Unit)
			pieces[0].framing = framing(file.Start)
			for _, next := range pieces {
				add(next)
			}
			end = file.Start + file.Size
		}
		if rest := framing(layer.Tar.Size()); rest > 0 {
			add(piece{framing: rest})
		}
		if f.Size > 0 {
			c.Frames = append(c.Frames, f)
		}
	}
}

// weigh returns a piece's weight, and the bytes that it may add to the payload.
func (c *Composer) weigh(next piece) (weight, changed int64) {
	if next.unit == nil || next.size < next.unit.Size {
		return next.framing + next.size, next.framing + next.size
	}
	if changed = next.framing / 4; !c.repeated(next.unit) {
		changed += next.size
	}
	next.unit.Walk(func(u *catalog.Unit) bool {
		if c.repeated(u) {
			weight += u.Size / copyDiscount
			return false
		}
		weight += u.Size
		return true
	})
	return weight + next.framing/4, changed
}

// largestWhole is the size of the largest file that is tried in one piece.
func (c *Composer) largestWhole() int64 { return min(c.memory/4, 160<<20) }

// repeated reports whether u can be copied from a file that the receiver has.
func (c *Composer) repeated(u *catalog.Unit) bool {
	return slices.ContainsFunc(c.firstSame(u), func(same *catalog.Unit) bool {
		_, unpacked := same.Place()
		return unpacked && same.File.Before(u.File) && (same.File.Old() || same.Size <= c.largestWhole())
	})
}

func (c *Composer) firstSame(u *catalog.Unit) []*catalog.Unit {
	same := c.catalog.Same(u)
	return same[:min(len(same), 64)]
}

// fitting returns u whole, or split if it could never fit in memory.
func (c *Composer) fitting(u *catalog.Unit) []piece {
	if u.Size <= c.largestWhole() || c.repeated(u) {
		return []piece{whole(u)}
	}
	return c.split(u)
}

// split returns the members of u that are worth a recipe, and windows between them.
func (c *Composer) split(u *catalog.Unit) []piece {
	var pieces []piece
	var end int64
	windows := func(to int64) {
		for end < to {
			size := min(to-end, c.windowSize())
			pieces, end = append(pieces, piece{unit: u, offset: end, size: size}), end+size
		}
	}
	for _, m := range u.Members {
		if m.Size >= leastHole && m.Size < u.Size {
			windows(m.Offset)
			pieces, end = append(pieces, c.fitting(m)...), m.Offset+m.Size
		}
	}
	windows(u.Size)
	return pieces
}

func (c *Composer) windowSize() int64 { return min(c.memory/16, 16<<20) }

// frameOf returns the position of the frame that holds a range of a layer.
func (c *Composer) frameOf(layer int, offset, size int64) (int, bool) {
	i, _ := slices.BinarySearchFunc(c.Frames, offset, func(f *Frame, offset int64) int {
		return cmp.Or(cmp.Compare(f.Layer, layer), cmp.Compare(f.Offset+f.Size-1, offset))
	})
	return i, offset+size <= c.Frames[i].Offset+c.Frames[i].Size
}
