package tarscan

import (
	"bytes"
	"errors"
	"fmt"
	"io"
)

// source is the stream under a Scanner. It keeps the stream's own errors apart
// from those of the tar format, which archive/tar would mix.
type source struct {
	r           io.Reader
	framing     io.Writer
	offset      int64
	limit       int64 // the offset that a header may not pass; 0 for none
	lastNonZero int64 // the offset after the last framing byte that was not 0
	err         error // of r or framing; never io.EOF
}

// Read reads framing.
func (s *source) Read(p []byte) (int, error) {
	if s.limit > 0 && s.offset > s.limit {
		s.err = fmt.Errorf("the tar headers of one entry exceed the limit of %d MiB", MaxHeaderBytes>>20)
	}
	n, err := s.readBody(p)
	if n == 0 {
		return 0, err
	}
	if kept := len(bytes.TrimRight(p[:n], "\x00")); kept > 0 {
		s.lastNonZero = s.offset - int64(n-kept)
	}
	if _, err := s.framing.Write(p[:n]); err != nil {
		s.err = err
		return 0, err
	}
	return n, err
}

func (s *source) readBody(p []byte) (int, error) {
	if s.err != nil {
		return 0, s.err
	}
	n, err := s.r.Read(p)
	s.offset += int64(n)
	if err != nil && err != io.EOF {
		s.err = err
	}
	return n, err
}

// explain gives the cause of an error inside an entry.
func (s *source) explain(err error) error {
	switch {
	case s.err != nil:
		return s.err
	case errors.Is(err, io.EOF), errors.Is(err, io.ErrUnexpectedEOF):
		return ErrTruncated
	}
	return err
}
