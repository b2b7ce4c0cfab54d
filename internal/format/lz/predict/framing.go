package predict

import (
	"context"

	"github.com/sheaf/sheaf/internal/format/lz"
	"github.com/sheaf/sheaf/internal/format/rangecode"
)

type framingModel struct {
	sameSize [2]rangecode.Prob
	size     rangecode.Number
}

// codeFraming codes the framing of s a bit at a time, in the context of the
// bytes before and of old, the framing of a stream that s resembles.
func (w *walk) codeFraming(ctx context.Context, s *lz.Stream, old []byte, most int) error {
	m, size := &w.model.framing, uint64(len(old))
	if !w.c.Bit(&m.sameSize[flag(size > 0)], len(s.Framing) == len(old)) {
		size = w.c.Number(&m.size, uint64(len(s.Framing)))
	}
	if size > uint64(most) {
		return lz.ErrLimit
	}
	if w.c.Decoding() {
		s.Framing = make([]byte, size)
	}
	var before uint64
	agreed := 0
	for i, c := range s.Framing {
		if i%4096 == 0 && ctx.Err() != nil {
			return ctx.Err()
		}
		expected, node := 256, 1
		if i < len(old) {
			expected = int(old[i])
		}
		for shift := 7; shift >= 0; shift-- {
			order := func(n int) uint64 { return before&(1<<(8*n)-1)<<8 + uint64(node) }
			node = node<<1 | flag(w.decide(askFraming, agreed&3, c>>shift&1 != 0,
				order(1), order(2), order(3), order(5),
				of3(min(i, 32), min(len(s.Framing)-i, 8), node),
				of3(expected, agreed&7, node)))
		}
		if node &= 0xff; w.c.Decoding() {
			s.Framing[i] = byte(node)
		}
		before, agreed = before<<8|uint64(node), agreed<<1|flag(node == expected)
	}
	return nil
}
