package similar

import (
	"cmp"
	"slices"
)

const (
	// A feature that more files than this have is boilerplate.
	commonFeature = 48
	// At most this many files of one name are compared.
	maxNamesakes = 256
	// A further source must promise this many bytes, in at least minFeatures
	// features, and one byte in every sourceYield of its own size.
	minGain     = 96
	minFeatures = 2
	sourceYield = 256
)

// Limits bound a choice.
type Limits struct {
	// Sources is the most files to choose. Zero means 4.
	Sources int
	// Bytes bounds their total size, though the first may be of any size.
	// Zero means no bound.
	Bytes int64
	// Allow, if set, says which files may be chosen.
	Allow func(file int) bool
}

// A Choice is a source for a target.
type Choice struct {
	File int // position in the list given to NewIndex
	// Shared estimates the bytes of the target that this source holds exactly
	// and earlier choices do not. It may be zero for a file chosen by name.
	Shared int64
}

// Choose returns the sources for target: its namesake if there is one, then
// the files that hold most of what is still unaccounted for.
func (x *Index) Choose(target File, limits Limits) []Choice {
	if limits.Sources == 0 {
		limits.Sources = 4
	}
	allowed := func(file int) bool {
		return x.files[file].Sketch.size > 0 && (limits.Allow == nil || limits.Allow(file))
	}
	c := x.newCover(target.Sketch, allowed)
	var choices []Choice
	var total int64
	take := func(file int) {
		choices = append(choices, Choice{file, min(c.gain(file), target.Sketch.size)})
		total += x.files[file].Sketch.size
		c.take(file)
	}
	if file, ok := x.namesake(target, c, allowed); ok {
		take(file)
	}

	// Gains only fall as files are taken, so a stale gain is an upper bound
	// and only the head of the queue needs to be worked out again.
	queue := make([]Choice, 0, len(c.shared))
	for file := range c.shared {
		if gain := c.gain(file); gain > 0 {
			queue = append(queue, Choice{file, gain})
		}
	}
	order := func(a, b Choice) int {
		return cmp.Or(cmp.Compare(b.Shared, a.Shared),
			cmp.Compare(x.files[a.File].Sketch.size, x.files[b.File].Sketch.size), cmp.Compare(a.File, b.File))
	}
	slices.SortFunc(queue, order)
	for len(queue) > 0 && len(choices) < limits.Sources {
		head := queue[0]
		gain, size := c.gain(head.File), x.files[head.File].Sketch.size
		switch {
		case gain < max(minGain, minFeatures*c.weight(head.File), size/sourceYield),
			limits.Bytes > 0 && len(choices) > 0 && total+size > limits.Bytes:
			queue = queue[1:]
		case gain == head.Shared:
			take(head.File)
			queue = queue[1:]
		default:
			head.Shared = gain
			at, _ := slices.BinarySearchFunc(queue[1:], head, order)
			copy(queue, queue[1:at+1])
			queue[at] = head
		}
	}
	return choices
}

// namesake returns the file most closely related to target by name. Among
// equals, content decides, then the likeness of the paths, then size.
func (x *Index) namesake(target File, c *cover, allowed func(int) bool) (int, bool) {
	keys := make([][kinships]string, len(target.Names))
	for i, name := range target.Names {
		keys[i] = nameKeys(name)
	}
	for k := range kinships {
		best, bestRank := -1, [3]int64{}
		for i, name := range target.Names {
			related := x.named[k][keys[i][k]]
			if len(related) > maxNamesakes {
				continue
			}
			for _, other := range related {
				size := x.files[other.file].Sketch.size
				if !allowed(other.file) || size/sourceYield > target.Sketch.size+1024 {
					continue // indexing so much for so little would not pay
				}
				gap := size - target.Sketch.size
				rank := [3]int64{c.gain(other.file), int64(likeness(name, other.name)), -max(gap, -gap)}
				if best < 0 || slices.Compare(rank[:], bestRank[:]) > 0 {
					best, bestRank = other.file, rank
				}
			}
		}
		if best >= 0 {
			return best, true
		}
	}
	return 0, false
}

// A cover tracks which of a target's features the chosen files hold.
type cover struct {
	index      *Index
	sparseness int
	shared     map[int][]int32 // by file, positions in the target's features
	covered    []bool
}

func (x *Index) newCover(target Sketch, allowed func(int) bool) *cover {
	c := &cover{x, target.sparseness, map[int][]int32{}, make([]bool, len(target.features))}
	for i, feature := range target.features {
		holders := x.holders(feature)
		if len(holders) > commonFeature {
			continue
		}
		for _, posting := range holders {
			if file := int(uint32(posting)); allowed(file) {
				c.shared[file] = append(c.shared[file], int32(i))
			}
		}
	}
	return c
}

// weight is how many bytes one feature shared with file stands for.
func (c *cover) weight(file int) int64 {
	return 1 << max(c.sparseness, c.index.files[file].Sketch.sparseness)
}

func (c *cover) gain(file int) int64 {
	var n int64
	for _, i := range c.shared[file] {
		if !c.covered[i] {
			n++
		}
	}
	return n * c.weight(file)
}

func (c *cover) take(file int) {
	for _, i := range c.shared[file] {
		c.covered[i] = true
	}
}
