// Package bars shows progress on a terminal. It stands apart, so that a program
// which imports sheaf does not get a terminal library with it.
package bars

import (
	"context"
	"io"
	"sync"

	"github.com/vbauerster/cupwriter"
	"github.com/vbauerster/mpb/v8"
	"github.com/vbauerster/mpb/v8/decor"

	"github.com/sheaf/sheaf/internal/progress"
)

// bars draws a bar for each running task. The display exists only while a task
// runs, so results and prompts between tasks have the terminal to themselves.
type bars struct {
	mu      sync.Mutex
	w       io.Writer
	least   progress.Level
	display *mpb.Progress
	running map[*mpb.Bar]bool
}

// New reports with progress bars, for a terminal.
func New(w io.Writer, least progress.Level) progress.Reporter {
	return &bars{w: w, least: least, running: map[*mpb.Bar]bool{}}
}

// screen redraws from the first column. A terminal echoes keys, such as ^C, below
// the bars; a bar that began behind them would wrap, and leave a line behind.
type screen struct{ *cupwriter.Writer }

func newScreen(w io.Writer) screen { return screen{cupwriter.New(w, false)} }

// Flush shows a frame of so many lines, and buffers what will erase it before the next.
func (s screen) Flush(lines int) error {
	err := s.Writer.Flush(lines)
	if lines > 0 && s.IsTerminal() {
		s.WriteString("\r\x1b[K")
	}
	return err
}

func (b *bars) Message(level progress.Level, text string) {
	if level < b.least {
		return
	}
	b.mu.Lock()
	defer b.mu.Unlock()
	w := b.w
	if b.display != nil {
		w = b.display
	}
	_, _ = io.WriteString(w, progress.MessageLine(level.String(), text))
}

func (b *bars) Start(label string, total int64) progress.Task {
	if b.least > progress.Info {
		return progress.Start(context.Background(), label, total) // which shows nothing
	}
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.display == nil {
		b.display = mpb.New(mpb.WithConsoleWriter(newScreen(b.w)), mpb.WithWidth(40), mpb.WithAutoRefresh())
	}
	style := mpb.BarFillerBuilder(mpb.BarStyle())
	if total <= 0 {
		style = mpb.SpinnerStyle().PositionLeft()
	}
	counter := decor.Any(func(s decor.Statistics) string {
		if total <= 0 {
			return progress.Bytes(s.Current)
		}
		return progress.Bytes(s.Current) + " / " + progress.Bytes(total)
	})
	// Made without a total, the bar does not end itself before Done.
	bar := b.display.New(0, style, mpb.PrependDecorators(decor.Name(label, decor.WCSyncSpaceR)), mpb.AppendDecorators(counter))
	bar.SetTotal(max(total, 0), false)
	b.running[bar] = true
	return barTask{b, bar}
}

func (b *bars) Close() {
	b.mu.Lock()
	defer b.mu.Unlock()
	for bar := range b.running {
		b.end(bar)
	}
}

func (b *bars) end(bar *mpb.Bar) {
	if !b.running[bar] {
		return
	}
	delete(b.running, bar)
	bar.Abort(true)
	if len(b.running) == 0 {
		b.display.Wait()
		b.display = nil
	}
}

type barTask struct {
	bars *bars
	bar  *mpb.Bar
}

func (t barTask) Add(n int64) { t.bar.IncrInt64(n) }

func (t barTask) Done() {
	t.bars.mu.Lock()
	defer t.bars.mu.Unlock()
	t.bars.end(t.bar)
}
