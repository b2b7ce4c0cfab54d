// Package lz4 owns the exact take-apart and rewrite of LZ4 frames that need no
// dictionary, and of the legacy format that the Linux kernel uses. LZ4 has one
// spelling for each parse, so the framing holds only flags and block sizes.
package lz4

import "github.com/sheaf/sheaf/internal/format/lz"

// The first byte of the framing.
const (
	kindLegacy = iota
	kindFrame
)

// Open takes apart the stream at the start of src and says how many bytes it took.
func Open(src []byte, opts lz.Options) (*lz.Stream, int, error) {
	r, open := &lz.Reader{Rest: src}, openFrame
	switch string(r.Take(4)) {
	case frameMagic:
	case legacyMagic:
		open = openLegacy
	default:
		return nil, 0, lz.Invalid("no LZ4 magic")
	}
	out := lz.NewBuilder(lz.LZ4, opts)
	if err := open(out, r); err != nil {
		return nil, 0, err
	}
	s, err := out.Finish()
	return s, len(src) - len(r.Rest), err
}

// Write returns the bytes that s was opened from, if they are at most limit.
func Write(s *lz.Stream, limit int) ([]byte, error) {
	cur, err := lz.NewCursor(s, lz.LZ4)
	if err != nil {
		return nil, err
	}
	appendStream := appendFrame
	if cur.Int(kindFrame) == kindLegacy {
		appendStream = appendLegacy
	}
	return cur.Finish(appendStream(lz.Output(s, limit), cur, s.Plain, limit), limit)
}
