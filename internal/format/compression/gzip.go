package compression

import (
	"bufio"
	"errors"
	"io"

	"github.com/klauspost/compress/gzip"
	"github.com/klauspost/pgzip"
)

// gzipReader reads every member, and accepts the zeros with which tar and dd
// pad a stream to whole records.
type gzipReader struct {
	in     *bufio.Reader
	member *gzip.Reader
}

func newGzipReader(in *bufio.Reader) (*gzipReader, error) {
	member, err := gzip.NewReader(in)
	if err != nil {
		return nil, err
	}
	member.Multistream(false)
	return &gzipReader{in, member}, nil
}

func (g *gzipReader) Read(p []byte) (int, error) {
	for {
		n, err := g.member.Read(p)
		if !errors.Is(err, io.EOF) {
			return n, err
		}
		if n > 0 {
			return n, nil
		}
		if err := g.nextMember(); err != nil {
			return 0, err
		}
	}
}

func (g *gzipReader) nextMember() error {
	for {
		b, err := g.in.ReadByte()
		if err != nil {
			return err
		}
		if b != 0 {
			break
		}
	}
	if err := errors.Join(g.in.UnreadByte(), g.member.Reset(g.in)); err != nil {
		return err
	}
	g.member.Multistream(false)
	return nil
}

// NewGzipWriter compresses on up to jobs cores. Its output does not depend on jobs.
func NewGzipWriter(w io.Writer, jobs int) io.WriteCloser {
	z := pgzip.NewWriter(w)
	_ = z.SetConcurrency(1<<20, max(jobs, 1)+1) // fails only for sizes that these are not
	return z
}
