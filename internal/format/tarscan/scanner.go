// Package tarscan owns the exact split of a tar stream into file bodies and
// framing: headers, padding and whatever follows the last entry. Written out in
// order, the two give back the stream byte for byte.
package tarscan

import (
	"archive/tar"
	"errors"
	"fmt"
	"io"
	"strings"
)

const blockSize = 512

// Limits, well above what real layers hold.
const (
	// MaxHeaderBytes bounds all the header blocks of one entry.
	MaxHeaderBytes = 4 << 20
	// MaxSparseSize bounds a sparse file, whose holes take time but no input.
	MaxSparseSize = 64 << 30
)

// ErrTruncated says that the stream ends inside an entry.
var ErrTruncated = errors.New("the tar stream is truncated")

// Header is one entry.
type Header struct {
	*tar.Header
	// Sparse says that the stream holds the file without its holes. Read gives
	// the expanded content, and the stored form counts as framing.
	Sparse bool
}

// IsFile reports whether the entry is a regular file, so that Read gives Size bytes.
func (h Header) IsFile() bool {
	return h.Typeflag == tar.TypeReg || h.Typeflag == tar.TypeCont || h.Typeflag == tar.TypeGNUSparse
}

// Scanner reads a tar stream entry by entry. It never reads ahead, so give it a
// buffered reader.
type Scanner struct {
	in      source
	sparse  *tar.Reader // expands the current entry, if it is sparse
	body    int64       // unread bytes of the current entry's plain body
	framing int64       // unread data of an entry that is not a file
	name    string
}

// NewScanner reads r. Every byte that is not the plain body of a regular file
// is written to framing as it is read.
func NewScanner(r io.Reader, framing io.Writer) *Scanner {
	return &Scanner{in: source{r: r, framing: framing}}
}

// Offset is the position in the stream: after Next, where the body starts.
func (s *Scanner) Offset() int64 { return s.in.offset }

// Next moves to the next entry, dropping what is unread of this one's body.
// After the last entry it passes the rest of the stream to framing and returns
// io.EOF. End-of-archive blocks are optional.
func (s *Scanner) Next() (Header, error) {
	if err := s.finishEntry(); err != nil {
		return Header{}, fmt.Errorf("%q: %w", s.name, err)
	}
	// A fresh tar.Reader parses each entry, so that bodies are ours to handle.
	start := s.in.offset
	s.in.limit = start + MaxHeaderBytes
	reader := tar.NewReader(&s.in)
	parsed, err := reader.Next()
	s.in.limit = 0
	if err != nil && !errors.Is(err, tar.ErrInsecurePath) {
		return Header{}, s.end(start, err)
	}

	h := Header{Header: parsed, Sparse: isSparse(parsed)}
	s.name = h.Name
	switch {
	case h.Sparse && h.Size > MaxSparseSize:
		return Header{}, fmt.Errorf("%q: sparse file of %d bytes exceeds the limit of %d GiB", h.Name, h.Size, MaxSparseSize>>30)
	case h.Sparse:
		s.sparse = reader
	case h.IsFile():
		s.body = h.Size
	case hasData(h.Typeflag):
		s.framing = h.Size
	}
	return h, nil
}

// end explains why there is no entry at offset start.
func (s *Scanner) end(start int64, err error) error {
	switch {
	case s.in.err != nil:
		return s.in.err
	case errors.Is(err, io.EOF):
		if _, err := io.Copy(io.Discard, &s.in); err != nil {
			return err
		}
		return io.EOF
	case errors.Is(err, io.ErrUnexpectedEOF) && start == 0:
		return errors.New("not a tar stream, or a truncated one")
	case errors.Is(err, io.ErrUnexpectedEOF) && s.in.lastNonZero <= start:
		return io.EOF // the end-of-archive blocks are cut short
	case errors.Is(err, io.ErrUnexpectedEOF):
		return fmt.Errorf("%w in the header after %q", ErrTruncated, s.name)
	case start == 0:
		return fmt.Errorf("not a tar stream: %w", err)
	}
	return fmt.Errorf("bad tar header at byte %d, after %q: %w", start, s.name, err)
}

func (s *Scanner) finishEntry() error {
	if s.body > 0 || s.sparse != nil {
		if _, err := io.Copy(io.Discard, s); err != nil {
			return err
		}
		s.sparse = nil
	}
	if s.framing > 0 {
		if _, err := io.CopyN(io.Discard, &s.in, s.framing); err != nil {
			return s.in.explain(err)
		}
		s.framing = 0
	}
	// Some writers leave out the padding after the last body.
	if padding := -s.in.offset & (blockSize - 1); padding > 0 {
		var block [blockSize]byte
		_, _ = io.ReadFull(&s.in, block[:padding])
	}
	return s.in.err
}

// Read reads the content of the current entry, if it is a file.
func (s *Scanner) Read(p []byte) (int, error) {
	if s.sparse != nil {
		n, err := s.sparse.Read(p)
		if err != nil && err != io.EOF { //nolint:errorlint // Read returns io.EOF itself
			err = s.in.explain(err)
		}
		return n, err
	}
	if s.body == 0 {
		return 0, io.EOF
	}
	n, err := s.in.readBody(p[:min(int64(len(p)), s.body)])
	s.body -= int64(n)
	if err != nil && (s.body > 0 || s.in.err != nil) {
		return n, s.in.explain(err)
	}
	return n, nil
}

// Elide says that the rest of the current plain body is not in the stream, as
// in a splitstream, or that the caller has moved the stream past it.
func (s *Scanner) Elide() {
	s.in.offset += s.body
	s.body = 0
}

// isSparse agrees with archive/tar on which entries it expands.
func isSparse(h *tar.Header) bool {
	if h.Typeflag == tar.TypeGNUSparse {
		return true
	}
	if h.Typeflag != tar.TypeReg && h.Typeflag != tar.TypeCont {
		return false
	}
	switch version := h.PAXRecords["GNU.sparse.major"] + "." + h.PAXRecords["GNU.sparse.minor"]; version {
	case "0.0", "0.1", "1.0":
		return true
	default:
		return version == "." && h.PAXRecords["GNU.sparse.map"] != ""
	}
}

// hasData reports whether Size bytes follow the header of an entry that is not a file.
func hasData(typeflag byte) bool {
	return !strings.ContainsRune("123456g", rune(typeflag))
}
