package lz4

import (
	"encoding/binary"

	"github.com/sheaf/sheaf/internal/format/lz"
)

const (
	minMatch    = 4
	maxDistance = 1<<16 - 1
	more        = 15 // a length in a nibble that goes on in further bytes
)

// readLength adds the further bytes of a length. If they are cut short, the
// rest is nil.
func readLength(src []byte) (n int, rest []byte) {
	for i, c := range src {
		if n += int(c); c != 255 {
			return more + n, src[i+1:]
		}
	}
	return more, nil
}

// openBlock decodes a block of at most size plain bytes.
func openBlock(out *lz.Builder, src []byte, size int) error {
	end := len(out.Plain) + size
	for len(src) > 0 {
		run, length := int(src[0]>>4), int(src[0]&15)
		if src = src[1:]; run == more {
			run, src = readLength(src)
		}
		if run > len(src) || run > end-len(out.Plain) {
			break
		}
		if err := out.Literals(src[:run]); err != nil {
			return err
		}
		if src = src[run:]; len(src) == 0 && length == 0 {
			return nil
		}
		if len(src) < 2 {
			break
		}
		dist := int(binary.LittleEndian.Uint16(src))
		if src = src[2:]; length == more {
			length, src = readLength(src)
		}
		if length += minMatch; length > end-len(out.Plain) {
			break
		}
		if err := out.Match(length, dist, 0); err != nil {
			return err
		}
	}
	return lz.Invalid("bad end of block")
}

func appendLength(dst []byte, n int) []byte {
	for n -= more; n >= 0; n -= 255 {
		dst = append(dst, byte(min(n, 255)))
	}
	return dst
}

func appendLiterals(dst, literals []byte, length int) []byte {
	dst = append(dst, byte(min(len(literals), more)<<4|min(length, more)))
	return append(appendLength(dst, len(literals)), literals...)
}

// appendBlock appends the next size plain bytes as a block, after its length.
func appendBlock(dst []byte, cur *lz.Cursor, plain []byte, size int) []byte {
	b, start := cur.Block(size), len(dst)
	dst = append(dst, 0, 0, 0, 0)
	pos := b.Start
	for _, t := range b.Tokens {
		if t.Len() < minMatch || t.Dist > maxDistance {
			cur.Fail("LZ4 cannot hold a match")
			break
		}
		dst = appendLiterals(dst, plain[pos:t.Pos], t.Len()-minMatch)
		dst = appendLength(binary.LittleEndian.AppendUint16(dst, uint16(t.Dist)), t.Len()-minMatch)
		pos = t.End()
	}
	dst = appendLiterals(dst, plain[pos:b.End], 0)
	binary.LittleEndian.PutUint32(dst[start:], uint32(len(dst)-start-4))
	return dst
}
