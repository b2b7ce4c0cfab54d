package predict

import (
	"github.com/sheaf/sheaf/internal/format/lz"
	"github.com/sheaf/sheaf/internal/format/rangecode"
)

// codeFraming codes the framing of s a bit at a time, in the context of the
// bytes before and of old, the framing of a stream that s resembles.
func (k *coder) codeFraming(s *lz.Stream, old []byte) error {
	size := uint64(len(old))
	if !k.c.Bit(&k.sameFramingSize[rangecode.Int(size > 0)], len(s.Framing) == len(old)) {
		size = k.c.Number(&k.framingSize, uint64(len(s.Framing)))
	}
	if size > lz.MaxFraming {
		return lz.ErrLimit
	}
	if k.c.Decoding() {
		s.Framing = make([]byte, size)
	}
	var before, agreed int
	for i, c := range s.Framing {
		expected, node := 256, 1
		if i < len(old) {
			expected = int(old[i])
		}
		for shift := 7; shift >= 0; shift-- {
			node = node<<1 | rangecode.Int(k.decide(askFraming, agreed&3, c>>shift&1 != 0,
				node|before&0xff<<8,
				node|before&0xffff<<8,
				node|before&0xffffff<<8,
				node|before&0xffffffffffff<<8,
				node|min(i, 32)<<8|min(len(s.Framing)-i, 8)<<16,
				node|expected<<8|agreed&7<<20))
		}
		if k.c.Decoding() {
			s.Framing[i] = byte(node)
		}
		before, agreed = before<<8|node&0xff, agreed<<1|rangecode.Int(node&0xff == expected)
	}
	return nil
}
