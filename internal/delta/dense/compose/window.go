package compose

import (
	"cmp"
	"context"
	"fmt"
	"io"
	"slices"
	"sync"

	"github.com/sheaf/sheaf/internal/delta/codec"
	"github.com/sheaf/sheaf/internal/delta/dense/catalog"
	"github.com/sheaf/sheaf/internal/delta/dense/frame"
	"github.com/sheaf/sheaf/internal/delta/dense/patch"
	"github.com/sheaf/sheaf/internal/delta/dense/recipe"
	"github.com/sheaf/sheaf/internal/delta/dense/refs"
	"github.com/sheaf/sheaf/internal/delta/match"
)

// A survey knows the old version of a unit that is patched a window at a time.
type survey struct {
	of     *catalog.Unit
	path   string
	file   codec.File
	offset int64 // of the old version in file
	*match.Survey
}

func (s *survey) close() {
	if s.file != nil {
		_ = s.file.Close() // it was only read
	}
	*s = survey{}
}

func (w *worker) surveyFor(ctx context.Context, u *catalog.Unit) error {
	s := &w.survey
	if s.of == u {
		return nil
	}
	s.close()
	s.of = u
	choices := w.catalog.Similar(u, 1, 0, func(other *catalog.Unit) bool {
		_, unpacked := other.Place()
		return unpacked && other.File.Old()
	})
	if len(choices) == 0 {
		return nil
	}
	old := choices[0].Unit
	s.path = old.File.Path
	s.offset, _ = old.Place()
	var err error
	if s.file, err = w.inputs.Files.Open(s.path); err != nil {
		return fmt.Errorf("open old file %q: %w", s.path, err)
	}
	read := func(file io.ReaderAt) (*match.Survey, error) {
		return match.NewSurvey(ctx, []match.File{io.NewSectionReader(file, s.offset, old.Size)}, match.Options{})
	}
	if old.Size <= sharedSurveySize {
		s.Survey, err = read(s.file)
		return err
	}
	w.mu.Lock()
	shared := w.surveys[old]
	if shared == nil {
		file := reopening{w.inputs.Files, s.path}
		shared = sync.OnceValues(func() (*match.Survey, error) { return read(file) })
		w.surveys[old] = shared
	}
	w.mu.Unlock()
	s.Survey, err = shared()
	return err
}

// An old version over sharedSurveySize is surveyed once for all frames, or the
// time would grow with the square of its size. Such a survey holds only anchors.
// A smaller one holds the whole file, and so goes with its frame.
var sharedSurveySize = 4 * match.Options{}.WindowLen()

// reopening reads an old file without keeping it open, so nobody has to close it.
type reopening struct {
	files codec.Files
	path  string
}

func (r reopening) ReadAt(p []byte, offset int64) (int, error) {
	f, err := r.files.Open(r.path)
	if err != nil {
		return 0, err
	}
	defer f.Close()
	return f.ReadAt(p, offset)
}

// window returns a recipe that always fits: a patch from as much of the old
// version as there is room for, with nothing opened.
func (w *worker) window(ctx context.Context, next piece) (*recipe.Node, error) {
	data, err := w.read(next)
	if err != nil {
		return nil, err
	}
	var excerpts []recipe.Excerpt
	var sources []patch.Source
	if next.size >= 4*leastHole {
		if excerpts, sources, err = w.windowSources(ctx, next, data); err != nil {
			return nil, err
		}
	}
	n := &recipe.Node{Kind: recipe.Patch, Size: next.size}
	if n.Alignment, err = patch.Align(ctx, data, sources); err != nil {
		return nil, err
	}
	n.Alignment.Settle(data, nil, sources, false)
	n.Excerpts, _ = dropUnused(&n.Alignment, excerpts, sources)
	if n.Runs = len(n.Alignment.Runs); !w.fits(next, n) {
		n.Excerpts, n.Runs, n.Alignment.Runs = nil, 0, nil
	}
	return n, nil
}

func (w *worker) windowSources(ctx context.Context, next piece, data []byte) (excerpts []recipe.Excerpt, sources []patch.Source, err error) {
	if err := w.surveyFor(ctx, next.unit); err != nil || w.survey.Survey == nil {
		return nil, nil, err
	}
	s := &w.survey
	spans, err := s.Align(ctx, data, next.offset)
	if err != nil {
		return nil, nil, err
	}
	for _, e := range extents(spans, min((w.room-next.size)/2, 16*next.size)) {
		old := make([]byte, e.end-e.start)
		if err := frame.ReadFull(s.file, old, s.offset+e.start); err != nil {
			return nil, nil, fmt.Errorf("read old file %q: %w", s.path, err)
		}
		excerpts = append(excerpts, recipe.Excerpt{Path: s.path, Offset: s.offset + e.start, Len: e.end - e.start, Sum: frame.Sum(0, old), Source: true})
		sources = append(sources, patch.Source{Data: old, Layout: &refs.Layout{}})
	}
	return excerpts, sources, nil
}

// An extent is a range of a source, of which spans use some bytes.
type extent struct{ start, end, used int64 }

// extents returns the most used ranges of the spans' source, of size bytes in all.
func extents(spans []match.Span, size int64) []extent {
	slices.SortStableFunc(spans, func(a, b match.Span) int { return cmp.Compare(a.Offset, b.Offset) })
	var all []extent
	for _, s := range spans {
		last := len(all) - 1
		if last >= 0 && s.Offset <= all[last].end+size/64 && s.Offset+s.Len-all[last].start <= size/8 {
			all[last].end, all[last].used = max(all[last].end, s.Offset+s.Len), all[last].used+s.Len
		} else {
			all = append(all, extent{s.Offset, s.Offset + s.Len, s.Len})
		}
	}
	slices.SortStableFunc(all, func(a, b extent) int { return cmp.Compare(b.used, a.used) })
	chosen := all[:0]
	for _, e := range all {
		if len(chosen) < recipe.MaxExcerpts && e.end-e.start <= size {
			chosen, size = append(chosen, e), size-(e.end-e.start)
		}
	}
	return chosen
}
