// Package xz owns the exact take-apart and rewrite of xz streams: any number of
// blocks, every defined check, and LZMA2 alone or behind the x86 or ARM64
// filter. Index, padding and checksums are derived, so a stream in which they
// are not canonical is refused. Padding between streams is not part of one.
package xz

import (
	"bytes"

	"github.com/sheaf/sheaf/internal/format/lz"
	"github.com/sheaf/sheaf/internal/memory"
)

// Open takes apart the stream at the start of src and says how many bytes it took.
func Open(src []byte, opts lz.Options) (*lz.Stream, int, error) {
	r := &lz.Reader{Rest: src}
	r.Expect([]byte(magic), "no xz magic")
	x := index{check: readCheck(r)}
	r.Expect(x.check.streamHeader()[len(magic)+1:], "bad stream header")
	if r.Err != nil {
		return nil, 0, r.Err
	}
	out := lz.NewBuilder(lz.XZ, opts)
	out.Frame(byte(x.check))
	for len(r.Rest) > 0 && r.Rest[0] != 0 {
		if err := openBlock(out, r, &x); err != nil {
			return nil, 0, err
		}
	}
	out.Frame(0)
	if r.Expect(x.trailer(), "bad index or footer"); r.Err != nil {
		return nil, 0, r.Err
	}
	s, err := out.Finish()
	return s, len(src) - len(r.Rest), err
}

func openBlock(out *lz.Builder, r *lz.Reader, x *index) error {
	header := r.Take(4*int(r.Rest[0]) + 4)
	h := &lz.Reader{Rest: header}
	b := block{words: h.Byte(), flags: h.Byte()}
	if b.flags&hasPacked != 0 {
		h.Int(len(r.Rest))
	}
	if b.flags&hasPlain != 0 {
		if err := out.Room(h.Int(lz.MaxPlain)); err != nil {
			return err
		}
	}
	if b.readFilters(h); h.Err != nil {
		return h.Err
	}
	start, before := len(out.Plain), len(r.Rest)
	var err error
	if b.chunks, err = openChunks(out, r); err != nil {
		return err
	}
	plain, packedSize := out.Plain[start:], before-len(r.Rest)
	if b.size = len(plain); !bytes.Equal(header, b.header(packedSize)) {
		return lz.Invalid("bad block header")
	}
	b.filter.apply(plain, backward)
	r.Expect(x.add(len(header)+packedSize, plain), "checksum mismatch")
	b.frame(out, len(r.Rest) > 0 && r.Rest[0] == 0)
	return r.Err
}

// Write returns the bytes that s was opened from, if they are at most limit.
func Write(s *lz.Stream, limit int) ([]byte, error) {
	cur, err := lz.NewCursor(s, lz.XZ)
	if err != nil {
		return nil, err
	}
	text := Filtered(s)
	x := index{check: readCheck(&cur.Reader)}
	dst := append(lz.Output(s, limit), x.check.streamHeader()...)
	for cur.Going(dst, limit) {
		b, ok := readBlock(&cur.Reader, cur.Left())
		if !ok {
			break
		}
		start, plain := len(dst), s.Plain[cur.Pos:][:b.size]
		body := start + 4*int(b.words) + 4
		if dst, err = writeChunks(append(dst, make([]byte, body-start)...), cur, text, b.chunks, limit); err != nil {
			return nil, err
		}
		if copy(dst[start:], b.header(len(dst)-body)) == 0 {
			return nil, lz.Invalid("block header too short")
		}
		dst = append(dst, x.add(len(dst)-start, plain)...)
	}
	return cur.Finish(append(dst, x.trailer()...), limit)
}

// Filtered returns the bytes that the tokens of s match: its plain bytes, or a
// converted copy if a block has a filter. It stops converting at bad framing,
// which Write reports.
func Filtered(s *lz.Stream) []byte {
	r := &lz.Reader{Rest: s.Framing}
	readCheck(r)
	text, copied := s.Plain, false
	for pos := 0; ; {
		b, ok := readBlock(r, len(text)-pos)
		if !ok {
			return text
		}
		if b.filter.id != filterNone && !copied {
			text, copied = memory.Clone(s.Arena, text), true
		}
		b.filter.apply(text[pos:pos+b.size], forward)
		pos += b.size
	}
}
