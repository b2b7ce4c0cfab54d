package frame

import (
	"fmt"

	"github.com/sheaf/sheaf/internal/delta/dense/patch"
	"github.com/sheaf/sheaf/internal/delta/dense/recipe"
	"github.com/sheaf/sheaf/internal/delta/dense/refs"
	"github.com/sheaf/sheaf/internal/format/lz"
)

// sources prepares the sources of a patch, given the content of its excerpts. It
// also returns the parse of each, or nil where that is not kept.
func (in Inputs) sources(n *recipe.Node, loaded []Loaded) (sources []patch.Source, streams []*lz.Stream, err error) {
	var outline *refs.Outline
	if n.Window != nil {
		if outline, err = in.outline(n.Excerpts[0].Path, n.Window); err != nil {
			return nil, nil, err
		}
	}
	for i, l := range loaded {
		x := &n.Excerpts[i]
		if !x.Source {
			continue
		}
		source := patch.Source{Data: l.Data, Layout: &refs.Layout{}, Arena: in.Arena}
		if outline != nil {
			source.Offset = int32(x.Offset)
		}
		switch {
		case x.Refs == 0:
		case outline != nil:
			source.Layout = outline.Scan(in.Arena, l.Data, int(x.Offset), x.Refs, x.Refs)
		default:
			source.Layout = refs.Scan(in.Arena, l.Data, x.Refs, x.Refs)
		}
		sources, streams = append(sources, source), append(streams, l.Stream)
	}
	return sources, streams, nil
}

// outline reads and checks the section table of the old program that a window draws on.
func (in Inputs) outline(path string, w *recipe.Window) (*refs.Outline, error) {
	f, err := in.Files.Open(path)
	if err != nil {
		return nil, fmt.Errorf("open old file %q: %w", path, err)
	}
	defer f.Close()
	outline, err := refs.ReadOutline(f, int(w.OldSize))
	if err != nil {
		return nil, fmt.Errorf("read old file %q: %w", path, err)
	}
	if outline.Sum != w.Sum {
		return nil, &SourceError{path, "has other contents than the delta expects"}
	}
	return outline, nil
}
