package dense

import (
	"context"
	"io"
	"slices"

	"github.com/sheaf/sheaf/internal/delta/codec"
	"github.com/sheaf/sheaf/internal/delta/dense/frame"
	"github.com/sheaf/sheaf/internal/delta/dense/recipe"
)

// applyMemory is what the whole program needs to apply the payload.
func (t *table) applyMemory() int64 { return withSlack(t.memory) + programMemory }

// Explain implements codec.Codec. The kinds are exact. The files are those whose
// cost the payload records, to within a few percent.
func (Codec) Explain(ctx context.Context, payload *io.SectionReader) (codec.Costs, error) {
	t, err := readTable(payload)
	if err != nil {
		return codec.Costs{}, err
	}
	costs := codec.Costs{Kinds: map[string]int64{frame.KindHeaders.String(): t.size}, ApplyMemory: t.applyMemory(), LeastMemory: t.leastMemory()}
	var file codec.FileCost
	// Costs are only claims. Holding them to the payload's size bounds the list.
	left := 2 * payload.Size()
	flush := func() {
		if file.Cost > 0 && file.Cost <= left {
			costs.Files, left = append(costs.Files, file), left-max(file.Cost, frame.WorthNoting)
		}
	}
	for i := range t.frames {
		f := &t.frames[i]
		for section, size := range f.sizes {
			costs.Kinds[frame.Section(section).Kind().String()] += size
		}
		sections, err := t.sections(payload, f, frame.Recipes+1, nil)
		if err != nil {
			return codec.Costs{}, err
		}
		err = frame.Explain(ctx, f.Params, sections[frame.Headers], sections[frame.Recipes], func(name string, e frame.Entry, cost frame.Account) {
			// A body without framing continues a file that was split.
			if e.Framing > 0 {
				flush()
				file = codec.FileCost{Path: name}
			}
			charge(&file, e.Body, cost)
		})
		if err != nil {
			return codec.Costs{}, err
		}
	}
	flush()
	return costs, nil
}

// mostSources is how many sources are listed for a file.
const mostSources = 8

func charge(file *codec.FileCost, body *recipe.Node, cost frame.Account) {
	file.Size += body.Size
	for kind, n := range cost {
		if n == 0 {
			continue
		}
		if file.Kinds == nil {
			file.Kinds = map[string]int64{}
		}
		file.Cost += n
		file.Kinds[frame.Kind(kind).String()] += n
	}
	body.Walk(func(n *recipe.Node) {
		for _, v := range n.Excerpts {
			if v.Origin == recipe.Old && len(file.Sources) < mostSources && !slices.Contains(file.Sources, v.Path) {
				file.Sources = append(file.Sources, v.Path)
			}
		}
	})
}
