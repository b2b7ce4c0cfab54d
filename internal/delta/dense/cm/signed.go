package cm

import (
	"math/bits"

	"github.com/sheaf/sheaf/internal/format/rangecode"
)

// Signed is an adaptive model of integers. The zero value is ready for use.
type Signed struct {
	size     rangecode.Number
	negative [65]rangecode.Prob
}

// Code codes v.
func (m *Signed) Code(c *rangecode.Coder, v int64) int64 {
	size := c.Number(&m.size, uint64(max(v, -v)))
	if size != 0 && c.Bit(&m.negative[bits.Len64(size)], v < 0) {
		return -int64(size)
	}
	return int64(size)
}
