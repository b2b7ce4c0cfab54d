package tardiff

import (
	"context"
	"sync"

	"github.com/sheaf/sheaf/internal/delta/codec"
	"github.com/sheaf/sheaf/internal/delta/match"
)

// An aligner holds one member's sources open and indexed, from when the first
// of its windows needs them until the last is done.
type aligner struct {
	files   codec.Files
	sources []*source

	mu     sync.Mutex
	users  int // windows that have yet to call release
	open   []codec.File
	survey *match.Survey
	err    error
}

// align aligns one window. The spans count from its start.
func (a *aligner) align(ctx context.Context, window []byte) ([]match.Span, error) {
	if len(a.sources) == 0 {
		return nil, nil
	}
	a.mu.Lock()
	if a.survey == nil && a.err == nil {
		a.survey, a.err = a.prepare(ctx)
	}
	survey, err := a.survey, a.err
	a.mu.Unlock()
	if err != nil {
		return nil, err
	}
	return survey.Align(ctx, window, 0)
}

func (a *aligner) prepare(ctx context.Context) (*match.Survey, error) {
	var files []match.File
	for _, s := range a.sources {
		f, err := a.files.Open(s.Path)
		if err != nil {
			return nil, err
		}
		a.open, files = append(a.open, f), append(files, f)
	}
	return match.NewSurvey(ctx, files, match.Options{})
}

func (a *aligner) release() {
	a.mu.Lock()
	defer a.mu.Unlock()
	if a.users--; a.users == 0 {
		a.close()
	}
}

func (a *aligner) close() {
	for _, f := range a.open {
		_ = f.Close() // only read
	}
	a.open, a.survey = nil, nil
}
