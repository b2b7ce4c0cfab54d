// Package compose owns the encoder's decisions: where layers are cut into frames,
// and for each file which sources it draws on, what is opened, and what must be
// split to fit in memory. Its result is recipes. Nothing here is part of the
// format, and nothing depends on how many frames are composed at once.
package compose

import (
	"context"
	"io"
	"math/bits"
	"slices"
	"sync"

	"github.com/sheaf/sheaf/internal/delta/codec"
	"github.com/sheaf/sheaf/internal/delta/dense/catalog"
	"github.com/sheaf/sheaf/internal/delta/dense/frame"
	"github.com/sheaf/sheaf/internal/delta/dense/patch"
	"github.com/sheaf/sheaf/internal/delta/dense/recipe"
	"github.com/sheaf/sheaf/internal/delta/match"
)

// A Composer writes the recipes for the frames of one job. It is safe for concurrent use.
type Composer struct {
	// Frames are those of all layers, in order.
	Frames  []*Frame
	layers  []codec.Layer
	catalog *catalog.Catalog
	inputs  frame.Inputs // with every frame, by its position
	version codec.Version
	memory  int64

	mu      sync.Mutex
	surveys map[*catalog.Unit]func() (*match.Survey, error) // of large old units
}

// New reads both images and cuts the layers into frames, each of which will
// decode within memory bytes.
func New(ctx context.Context, job codec.EncodeJob, version codec.Version, memory int64) (*Composer, error) {
	units, err := catalog.Build(ctx, job, int(min(memory/2, recipe.MaxSize)))
	if err != nil {
		return nil, err
	}
	c := &Composer{version: version, layers: job.Layers, catalog: units, inputs: frame.Inputs{Files: job.Files}, memory: memory, surveys: map[*catalog.Unit]func() (*match.Survey, error){}}
	c.cut(job.Layers)
	for _, f := range c.Frames {
		c.inputs.Frames = append(c.inputs.Frames, io.NewSectionReader(job.Layers[f.Layer].Tar, f.Offset, f.Size))
	}
	return c, nil
}

// A Draft is all that [frame.Encode] needs.
type Draft struct {
	Params  frame.Params
	Entries []frame.Entry
	Inputs  frame.Inputs
	// Needs are the positions of the earlier frames that it draws on.
	Needs []int
	// Novel is about how many of its bytes are new data.
	Novel int64
	// Closed says that a stream did not fit in memory.
	Closed bool
}

// Compose writes the recipes of the frame at a position. With open unset, it rebuilds no stream.
func (c *Composer) Compose(ctx context.Context, position int, open bool) (*Draft, error) {
	f := c.Frames[position]
	most := c.largestParams()
	w := &worker{Composer: c, position: position, open: open, room: c.memory - most.Memory() - f.changed}
	defer w.survey.close()
	if err := w.addAll(ctx, f.pieces); err != nil {
		return nil, err
	}
	draft := &Draft{Entries: w.entries, Closed: w.closed, Inputs: frame.Inputs{Files: c.inputs.Files}}
	draft.Params, draft.Novel = fitParams(w.entries, most)
	draft.Params.Offset, draft.Params.Size = f.Offset, f.Size
	draft.Needs = renumber(w.entries, position)
	for _, other := range append([]int{position}, draft.Needs...) {
		draft.Inputs.Frames = append(draft.Inputs.Frames, c.inputs.Frames[other])
	}
	return draft, nil
}

// largestParams gives the models about a quarter of the memory. Past 2^23 bytes
// they gain a few percent, and lose more than that in speed to the cache.
func (c *Composer) largestParams() frame.Params {
	scale := bits.Len64(uint64(c.memory)) - 6
	if c.version > 1 {
		return frame.Params{Version: c.version, Scale: min(scale, 23), ParseScale: min(scale+1, 23)}
	}
	return frame.Params{Version: c.version, Scale: min(scale, 23), ParseScale: min(scale+1, 24)}
}

// fitParams sizes the models by what they will see, and says how much of that is new.
func fitParams(entries []frame.Entry, most frame.Params) (p frame.Params, novel int64) {
	var tables int64
	for _, e := range entries {
		if novel += int64(e.Framing) / 32; e.Body == nil {
			continue
		}
		p.Room = max(p.Room, e.Body.Memory())
		e.Body.Walk(func(n *recipe.Node) {
			switch n.Kind {
			case recipe.Stream:
				tables = max(tables, parseTables(n))
			case recipe.Patch:
				novel += uncovered(n) + n.Size/256
			default:
			}
		})
	}
	p.Version = most.Version
	p.Scale = min(max(bits.Len64(uint64(novel))+3, patch.MinScale), most.Scale)
	p.ParseScale = min(max(bits.Len64(uint64(tables)), frame.MinParseScale), most.ParseScale)
	return p, novel
}

// parseTables is how many bytes the match finder should have for a stream. One
// with an old parse to follow seldom searches, and gets fewer.
func parseTables(n *recipe.Node) int64 {
	if n.Guided() {
		return min(8*n.Plain.Size, max(n.Plain.Size/4, 7<<20))
	}
	return 8 * n.Plain.Size
}

// uncovered is about how much of a patch is new data.
func uncovered(n *recipe.Node) int64 {
	var inRuns, inHoles int64
	for _, r := range n.Alignment.Runs {
		inRuns += int64(r.Len)
	}
	for _, h := range n.Holes {
		inHoles += h.Node.Size
	}
	return max(n.Size-inRuns-inHoles, 0)
}

// renumber turns the excerpts' positions of frames into indexes of the list that it returns.
func renumber(entries []frame.Entry, own int) []int {
	known := []int{own}
	for _, e := range entries {
		if e.Body == nil {
			continue
		}
		e.Body.Walk(func(n *recipe.Node) {
			for i := range n.Excerpts {
				if v := &n.Excerpts[i]; v.Origin == recipe.New {
					if !slices.Contains(known, v.Index) {
						known = append(known, v.Index)
					}
					v.Index = slices.Index(known, v.Index)
				}
			}
		})
	}
	return known[1:]
}
