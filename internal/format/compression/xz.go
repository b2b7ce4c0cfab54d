package compression

import (
	"cmp"
	"io"
	"iter"

	"github.com/sheaf/sheaf/internal/format/lz/xz"
)

// xzReader reads through sheaf's own decoder, because the usual library gives
// each block whatever dictionary it asks for.
type xzReader struct {
	next func() ([]byte, bool)
	stop func()
	rest []byte
	err  error
}

func newXZReader(in io.Reader) *xzReader {
	x := &xzReader{}
	x.next, x.stop = iter.Pull(func(yield func([]byte) bool) {
		x.err = xz.DecompressAll(yielder(yield), in, MaxWindow)
	})
	return x
}

func (x *xzReader) Read(p []byte) (int, error) {
	for len(x.rest) == 0 {
		var more bool
		if x.rest, more = x.next(); !more {
			return 0, cmp.Or(x.err, io.EOF)
		}
	}
	n := copy(p, x.rest)
	x.rest = x.rest[n:]
	return n, nil
}

// yielder lends each write to the reader, and returns once that has used it up.
type yielder func([]byte) bool

func (yield yielder) Write(p []byte) (int, error) {
	if !yield(p) {
		return 0, io.ErrClosedPipe
	}
	return len(p), nil
}
