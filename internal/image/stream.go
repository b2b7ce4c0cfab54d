package image

import (
	"bufio"
	"context"
	"errors"
	"io"
)

// Pipe returns what write writes. Closing it cancels write, and waits for that.
func Pipe(ctx context.Context, write func(context.Context, io.Writer) error) io.ReadCloser {
	ctx, cancel := context.WithCancel(ctx)
	r, w := io.Pipe()
	done := make(chan struct{})
	go func() {
		defer close(done)
		out := bufio.NewWriterSize(w, 256<<10)
		err := write(ctx, out)
		if err == nil {
			err = out.Flush()
		}
		w.CloseWithError(err)
	}()
	return ReadCloser(r, r, CloserFunc(func() {
		cancel()
		<-done
	}))
}

// CloserFunc is a function as an io.Closer that cannot fail.
type CloserFunc func()

// Close implements io.Closer.
func (f CloserFunc) Close() error {
	f()
	return nil
}

// ReadCloser returns a reader whose Close closes each of closers in turn.
func ReadCloser(r io.Reader, closers ...io.Closer) io.ReadCloser { return readCloser{r, closers} }

type readCloser struct {
	io.Reader
	closers []io.Closer
}

func (r readCloser) Close() (err error) {
	for _, c := range r.closers {
		err = errors.Join(err, c.Close())
	}
	return err
}

// Explained returns a reader whose failure goes through explain, once.
func Explained(r io.Reader, explain func(error) error) io.Reader {
	return &explained{r: r, explain: explain}
}

type explained struct {
	r       io.Reader
	explain func(error) error
	err     error
}

func (e *explained) Read(p []byte) (n int, err error) {
	if e.err == nil {
		if n, e.err = e.r.Read(p); e.err != nil && e.err != io.EOF { //nolint:errorlint // only a bare EOF is the end
			e.err = e.explain(e.err)
		}
	}
	return n, e.err
}
