package tardiff

import (
	"bytes"
	"io"
	"slices"

	"github.com/sheaf/sheaf/internal/delta/codec"
	"github.com/sheaf/sheaf/internal/delta/match"
)

// compressedMagics start gzip, xz, zstd, LZ4 (frame and legacy) and zip data,
// and the cpio archive that an initrd with microcode or modules begins with.
var compressedMagics = []string{
	"\x1f\x8b\x08", "\xfd7zXZ\x00", "\x28\xb5\x2f\xfd", "\x04\x22\x4d\x18", "\x02\x21\x4c\x18", "PK\x03\x04", "07070",
}

// holdsCompressed guesses whether a file is mostly compressed data that a dense
// delta could see into. It only decides whether to give that hint.
func holdsCompressed(tar io.ReaderAt, m codec.Member) bool {
	const bzImageAt, zbootAt = 0x202, 4
	head := make([]byte, min(m.Size, bzImageAt+4))
	if match.ReadFull(tar, head, m.Offset) != nil {
		return false
	}
	has := func(offset int, magic string) bool {
		return bytes.HasPrefix(head[min(offset, len(head)):], []byte(magic))
	}
	return has(bzImageAt, "HdrS") || has(zbootAt, "zimg") ||
		slices.ContainsFunc(compressedMagics, func(magic string) bool { return has(0, magic) })
}
