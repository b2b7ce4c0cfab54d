package deflate

import (
	"bytes"
	"hash/crc32"

	"github.com/sheaf/sheaf/internal/format/lz"
)

const gzipMagic = "\x1f\x8b\x08"

// Flags of a gzip header.
const (
	hasHeaderCRC = 2 << iota
	hasExtra
	hasName
	hasComment
)

// gzipHeader takes a header after its magic. The framing keeps it as it is.
func gzipHeader(r *lz.Reader) []byte {
	start := r.Rest
	flags := r.Byte()
	r.Take(6) // time, level and system
	if flags&hasExtra != 0 {
		r.Take(int(r.Uint(2)))
	}
	for _, text := range []byte{hasName, hasComment} {
		if flags&text != 0 {
			r.Take(bytes.IndexByte(r.Rest, 0))
			r.Byte()
		}
	}
	if flags&hasHeaderCRC != 0 {
		r.Take(2)
	}
	return start[:len(start)-len(r.Rest)]
}

func gzipTrailer(plain []byte) []byte {
	return lz.AppendUint(nil, uint64(crc32.ChecksumIEEE(plain))|uint64(len(plain))<<32, 8)
}

// OpenGzip takes apart the member at the start of src and says how many bytes it took.
func OpenGzip(src []byte, opts lz.Options) (*lz.Stream, int, error) {
	r := &lz.Reader{Rest: src}
	r.Expect([]byte(gzipMagic), "no gzip magic")
	header := gzipHeader(r)
	if r.Err != nil {
		return nil, 0, r.Err
	}
	out := lz.NewBuilder(lz.Gzip, opts)
	out.Frame(header...)
	n, err := openBlocks(out, r.Rest)
	if err != nil {
		return nil, 0, err
	}
	r.Take(n)
	if r.Expect(gzipTrailer(out.Plain), "checksum mismatch"); r.Err != nil {
		return nil, 0, r.Err
	}
	s, err := out.Finish()
	return s, len(src) - len(r.Rest), err
}

// WriteGzip returns the member that s was opened from, if it is at most limit.
func WriteGzip(s *lz.Stream, limit int) ([]byte, error) {
	cur, err := lz.NewCursor(s, lz.Gzip)
	if err != nil {
		return nil, err
	}
	dst := append(append(lz.Output(s, limit), gzipMagic...), gzipHeader(&cur.Reader)...)
	if dst, err = writeBlocks(dst, cur, s.Plain, limit); err != nil {
		return nil, err
	}
	return cur.Finish(append(dst, gzipTrailer(s.Plain)...), limit)
}
