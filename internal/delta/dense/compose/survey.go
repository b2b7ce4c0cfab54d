package compose

import (
	"context"
	"fmt"
	"io"
	"sync"

	"github.com/sheaf/sheaf/internal/delta/codec"
	"github.com/sheaf/sheaf/internal/delta/dense/catalog"
	"github.com/sheaf/sheaf/internal/delta/dense/refs"
	"github.com/sheaf/sheaf/internal/delta/match"
)

// A survey is an index of the old version of a unit that is too large to hold, and
// so is patched a window at a time. It says which parts each window resembles.
type survey struct {
	of     *catalog.Unit
	path   string
	file   codec.File
	offset int64 // of the old version in file
	*match.Survey
	// These are set if both versions are programs whose references can be found by parts.
	oldOutline, newOutline *refs.Outline
	oldSize                int64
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
	if err := w.readOutlines(u, old); err != nil {
		return err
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

// readOutlines gives the survey the section tables of a unit and its old version.
func (w *worker) readOutlines(u, old *catalog.Unit) error {
	if w.version == 1 || old.Parent != nil || u.Parent != nil || max(u.Size, old.Size) >= refs.MaxSize {
		return nil
	}
	s := &w.survey
	before, err := refs.ReadOutline(s.file, int(old.Size))
	if err != nil {
		return fmt.Errorf("read old file %q: %w", s.path, err)
	}
	after, err := refs.ReadOutline(io.NewSectionReader(w.layers[u.File.Layer].Tar, u.File.Start, u.Size), int(u.Size))
	if err == nil && !before.Empty() && !after.Empty() {
		s.oldOutline, s.newOutline, s.oldSize = before, after, old.Size
	}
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
