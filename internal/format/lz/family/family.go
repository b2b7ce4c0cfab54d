// Package family owns the choice among the compressed formats: it recognises a
// stream by its magic and hands it to the package that takes it apart or
// rewrites it.
package family

import (
	"fmt"

	"github.com/sheaf/sheaf/internal/format/lz"
	"github.com/sheaf/sheaf/internal/format/lz/deflate"
	"github.com/sheaf/sheaf/internal/format/lz/lz4"
	"github.com/sheaf/sheaf/internal/format/lz/xz"
	"github.com/sheaf/sheaf/internal/format/lz/zstd"
)

type codec struct {
	open  func(src []byte, opts lz.Options) (*lz.Stream, int, error)
	write func(s *lz.Stream, limit int) ([]byte, error)
}

var codecs = map[lz.Family]codec{
	lz.Deflate: {deflate.Open, deflate.Write},
	lz.Gzip:    {deflate.OpenGzip, deflate.WriteGzip},
	lz.LZ4:     {lz4.Open, lz4.Write},
	lz.XZ:      {xz.Open, xz.Write},
	lz.Zstd:    {zstd.Open, zstd.Write},
}

// Sniff returns the family whose magic starts src, or [lz.None]. It is cheap
// enough to call at every offset. Raw deflate has no magic, and a skippable
// frame holds nothing worth opening.
func Sniff(src []byte) lz.Family {
	if len(src) < 6 {
		return lz.None
	}
	switch string(src[:4]) {
	case "\x28\xb5\x2f\xfd":
		return lz.Zstd
	case "\x04\x22\x4d\x18", "\x02\x21\x4c\x18":
		return lz.LZ4
	case "\xfd7zX":
		if src[4] == 'Z' && src[5] == 0 {
			return lz.XZ
		}
	}
	if src[0] == 0x1f && src[1] == 0x8b && src[2] == 8 && src[3] < 0x20 {
		return lz.Gzip
	}
	return lz.None
}

// Open takes apart the stream at the start of src and says how many bytes it
// took. The stream shares no memory with src.
func Open(f lz.Family, src []byte, opts lz.Options) (*lz.Stream, int, error) {
	c, ok := codecs[f]
	if !ok {
		return nil, 0, fmt.Errorf("open %v: %w", f, lz.ErrInvalid)
	}
	s, n, err := c.open(src, opts)
	if err != nil {
		return nil, 0, fmt.Errorf("open %v stream: %w", f, err)
	}
	return s, n, nil
}

// Write returns the bytes that s was opened from, or [lz.ErrLimit] if they are
// more than limit. s need not be trusted.
func Write(s *lz.Stream, limit int) ([]byte, error) {
	c, ok := codecs[s.Family]
	if !ok {
		return nil, fmt.Errorf("write %v: %w", s.Family, lz.ErrInvalid)
	}
	out, err := c.write(s, limit)
	if err != nil {
		return nil, fmt.Errorf("write %v stream: %w", s.Family, err)
	}
	return out, nil
}

// Text returns the bytes that the tokens of s match. They are its plain bytes,
// except behind an xz filter, where they are a converted copy of the same size.
// Only the family, plain bytes and framing of s are read.
func Text(s *lz.Stream) []byte {
	if s.Family == lz.XZ {
		return xz.Filtered(s)
	}
	return s.Plain
}
