package lz4

import (
	"errors"

	"github.com/sheaf/sheaf/internal/format/lz"
)

const (
	legacyMagic = "\x02\x21\x4c\x18"
	legacyBlock = 8 << 20
)

// openLegacy decodes the format of kernels and initrds, which has no end mark.
// The stream ends with its first short block, or before what is not a block.
func openLegacy(out *lz.Builder, r *lz.Reader) error {
	out.Frame(kindLegacy)
	for len(out.Plain)%legacyBlock == 0 {
		next, start, tokens := *r, len(out.Plain), len(out.Tokens)
		out.Floor = start
		err := openBlock(out, next.Take(int(next.Uint(4))), legacyBlock)
		if errors.Is(err, lz.ErrLimit) || err != nil && start == 0 && len(r.Rest) > 0 {
			return err
		}
		if err != nil || len(out.Plain) == start {
			out.Plain, out.Tokens = out.Plain[:start], out.Tokens[:tokens]
			break
		}
		*r = next
	}
	return nil
}

func appendLegacy(dst []byte, cur *lz.Cursor, plain []byte, limit int) []byte {
	dst = append(dst, legacyMagic...)
	for cur.Left() > 0 && cur.Going(dst, limit) {
		dst = appendBlock(dst, cur, plain, min(cur.Left(), legacyBlock))
	}
	return dst
}
