package rangecode

// Symbols is the size of the alphabet of [Coder.Symbol].
const Symbols = 16

// A Distribution gives each symbol the numbers from its own entry up to the
// next one. The first entry is 0, and each is above the one before.
type Distribution [Symbols + 1]uint16

// leastWidth is the narrowest interval that is divided among symbols.
const leastWidth = 1 << 18

// Symbol codes s, which is below [Symbols], in one step.
func (c *Coder) Symbol(d *Distribution, s uint32) uint32 {
	if c.high-c.low < leastWidth {
		c.widen()
	}
	unit := (c.high - c.low) / uint32(d[Symbols])
	if c.decoding {
		at := (c.window - c.low) / unit
		s = 8 * uint32(Int(uint32(d[8]) <= at))
		s += 4 * uint32(Int(uint32(d[s&8+4]) <= at))
		s += 2 * uint32(Int(uint32(d[s&12+2]) <= at))
		s += uint32(Int(uint32(d[s&14+1]) <= at))
	}
	s %= Symbols
	c.low, c.high = c.low+unit*uint32(d[s]), c.low+unit*uint32(d[s+1])-1
	if c.low^c.high < 1<<24 {
		c.shift()
	}
	return s
}

// widen frees an interval that has shrunk around the point where the top byte
// changes, by giving up its smaller side. That costs at most one bit, and is rare.
func (c *Coder) widen() {
	point := c.high &^ (1<<24 - 1)
	if point-c.low > c.high-point {
		c.high = point - 1
	} else {
		c.low = point
	}
	c.shift()
}
