package zstd

import (
	"encoding/binary"
	"math/bits"

	"github.com/sheaf/sheaf/internal/format/lz"
)

// tape holds a bit stream that is read from its end. Positions count bits and
// wrap around instead of leaving the array, so a reader checks only once, at
// the end, that it stopped exactly at the stream's first bit.
type tape [tapeSize + 8]byte

const (
	tapeSize = 2 * maxBlock
	// origin is where a stream is put, clear of reads just before its start.
	origin = 64
)

// load copies stream to the tape and returns the position of its end mark.
func (t *tape) load(stream []byte) (int, error) {
	if len(stream) == 0 || stream[len(stream)-1] == 0 {
		return 0, lz.Invalid("bit stream without an end mark")
	}
	copy(t[origin/8:], stream)
	return origin + 8*(len(stream)-1) + bits.Len8(stream[len(stream)-1]) - 1, nil
}

// from returns at least the 57 bits from pos upwards.
func (t *tape) from(pos int) uint64 {
	i := pos >> 3 & (tapeSize - 1)
	return binary.LittleEndian.Uint64(t[i:i+8]) >> (pos & 7)
}

// get reads the n bits below pos and returns them with the new position.
func (t *tape) get(pos int, n uint8) (uint32, int) {
	pos -= int(n)
	return uint32(t.from(pos) & (1<<(n&63) - 1)), pos
}

// closeStream ends a bit stream with its mark.
func closeStream(w *lz.BitWriter) []byte {
	w.Put(1, 1)
	return w.Align(0)
}
