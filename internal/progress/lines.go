package progress

import (
	"encoding/json"
	"fmt"
	"io"
	"sync"
	"sync/atomic"
	"time"
)

// Event is one line of `--progress json`.
type Event struct {
	Type    string `json:"type"` // message, start, progress or done
	Level   string `json:"level,omitempty"`
	Message string `json:"message,omitempty"`
	Task    string `json:"task,omitempty"`
	Bytes   int64  `json:"bytes,omitempty"`
	Total   int64  `json:"total,omitempty"`
}

// lines reports each event as a line.
type lines struct {
	mu       sync.Mutex
	least    Level
	interval time.Duration
	write    func(Event)
}

// NewPlain reports in plain lines, for logs. A task shows up only once it has
// run for a few seconds.
func NewPlain(w io.Writer, least Level) Reporter {
	return &lines{least: least, interval: 5 * time.Second, write: func(e Event) {
		switch {
		case e.Type == "message":
			_, _ = io.WriteString(w, MessageLine(e.Level, e.Message))
		case e.Type == "progress" && e.Total > 0:
			_, _ = fmt.Fprintf(w, "%s: %s of %s\n", e.Task, Bytes(e.Bytes), Bytes(e.Total))
		case e.Type == "progress":
			_, _ = fmt.Fprintf(w, "%s: %s\n", e.Task, Bytes(e.Bytes))
		}
	}}
}

// NewJSON reports one JSON object a line, for programs.
func NewJSON(w io.Writer, least Level) Reporter {
	encoder := json.NewEncoder(w)
	encoder.SetEscapeHTML(false)
	return NewFunc(func(e Event) { _ = encoder.Encode(e) }, least)
}

// NewFunc reports to a function, whose calls never overlap.
func NewFunc(report func(Event), least Level) Reporter {
	return &lines{least: least, interval: 250 * time.Millisecond, write: report}
}

// MessageLine is a message as a person reads it.
func MessageLine(level, text string) string {
	switch level {
	case Warn.String():
		return "warning: " + text + "\n"
	case Error.String():
		return "sheaf: " + text + "\n"
	}
	return text + "\n"
}

func (l *lines) emit(e Event) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.write(e)
}

func (l *lines) Message(level Level, text string) {
	if level >= l.least {
		l.emit(Event{Type: "message", Level: level.String(), Message: text})
	}
}

func (l *lines) Start(label string, total int64) Task {
	if l.least > Info {
		return silentTask{}
	}
	t := &lineTask{lines: l, label: label, total: max(total, 0), began: time.Now()}
	t.emit("start")
	return t
}

func (l *lines) Close() {}

type lineTask struct {
	lines *lines
	label string
	total int64
	began time.Time
	bytes atomic.Int64
	shown atomic.Int64 // the last interval in which a line was written
	done  atomic.Bool
}

func (t *lineTask) Add(n int64) {
	t.bytes.Add(n)
	now := int64(time.Since(t.began) / t.lines.interval)
	if shown := t.shown.Load(); now > shown && t.shown.CompareAndSwap(shown, now) {
		t.emit("progress")
	}
}

func (t *lineTask) Done() {
	if !t.done.Swap(true) {
		t.emit("done")
	}
}

func (t *lineTask) emit(kind string) {
	t.lines.emit(Event{Type: kind, Task: t.label, Bytes: t.bytes.Load(), Total: t.total})
}
