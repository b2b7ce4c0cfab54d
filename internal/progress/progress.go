// Package progress owns what sheaf tells a person while it works: messages and
// the state of long tasks. A Reporter travels in the context; without one, all
// calls do nothing.
package progress

import (
	"context"
	"fmt"
	"io"
)

// Level is how much a message matters.
type Level int

// The levels, from least to most important.
const (
	Debug Level = iota
	Info
	Warn
	Error
)

func (l Level) String() string { return [...]string{"debug", "info", "warn", "error"}[l] }

// Reporter shows messages and tasks. It is safe for concurrent use.
type Reporter interface {
	Message(level Level, text string)
	// Start shows a task of total bytes, or of unknown size if total <= 0.
	Start(label string, total int64) Task
	// Close finishes the display, so that results can be printed.
	Close()
}

// Task is one piece of long work, counted in bytes. It is safe for concurrent use.
type Task interface {
	Add(n int64)
	// Done ends the task, whether or not it reached its total.
	Done()
}

type contextKey struct{}

// With returns a context that reports to r, or to nobody if r is nil.
func With(ctx context.Context, r Reporter) context.Context {
	return context.WithValue(ctx, contextKey{}, r)
}

// Start shows a task of total bytes, or of unknown size if total <= 0.
func Start(ctx context.Context, label string, total int64) Task {
	if r, ok := ctx.Value(contextKey{}).(Reporter); ok {
		return r.Start(Printable(label), total)
	}
	return silentTask{}
}

// Debugf reports a detail that is shown only on request.
func Debugf(ctx context.Context, format string, args ...any) { message(ctx, Debug, format, args...) }

// Infof reports something that a user should know.
func Infof(ctx context.Context, format string, args ...any) { message(ctx, Info, format, args...) }

// Warnf reports something that a user may have to act on.
func Warnf(ctx context.Context, format string, args ...any) { message(ctx, Warn, format, args...) }

func message(ctx context.Context, level Level, format string, args ...any) {
	if r, ok := ctx.Value(contextKey{}).(Reporter); ok {
		text := fmt.Sprintf(format, args...)
		if advise, ok := ctx.Value(adviceKey{}).(func(error) string); ok {
			for _, arg := range args {
				if err, ok := arg.(error); ok {
					text += advise(err)
				}
			}
		}
		r.Message(level, Printable(text))
	}
}

type adviceKey struct{}

// WithAdvice returns a context in which a message ends with what advise returns
// for each error among its arguments.
func WithAdvice(ctx context.Context, advise func(error) string) context.Context {
	return context.WithValue(ctx, adviceKey{}, advise)
}

type silentTask struct{}

func (silentTask) Add(int64) {}
func (silentTask) Done()     {}

// Reader counts what is read from r towards task, which may be nil, and fails
// once ctx is done.
func Reader(ctx context.Context, task Task, r io.Reader) io.Reader {
	if task == nil {
		task = silentTask{}
	}
	return &reader{ctx, task, r}
}

type reader struct {
	ctx  context.Context
	task Task
	r    io.Reader
}

func (r *reader) Read(p []byte) (int, error) {
	if r.ctx.Err() != nil {
		return 0, context.Cause(r.ctx)
	}
	n, err := r.r.Read(p)
	r.task.Add(int64(n))
	return n, err
}

// Writer counts what is written to w towards task.
func Writer(task Task, w io.Writer) io.Writer { return taskWriter{task, w} }

type taskWriter struct {
	task Task
	w    io.Writer
}

func (w taskWriter) Write(p []byte) (int, error) {
	n, err := w.w.Write(p)
	w.task.Add(int64(n))
	return n, err
}

// WithoutTasks returns a context that reports only messages, as a server's log wants.
func WithoutTasks(ctx context.Context) context.Context {
	if r, ok := ctx.Value(contextKey{}).(Reporter); ok {
		return With(ctx, messagesOnly{r})
	}
	return ctx
}

type messagesOnly struct{ Reporter }

func (messagesOnly) Start(string, int64) Task { return silentTask{} }
