package zstd

import (
	"slices"

	"github.com/sheaf/sheaf/internal/format/lz"
)

// How a block gives the table of a field.
const (
	modePredefined = iota
	modeRLE
	modeDescribed
	modeRepeat
)

func modeOf(modes byte, field int) byte { return modes >> (6 - 2*field) & 3 }

// setTable installs the table of a field. d is used by the modes that bring one.
func (c *coder) setTable(field int, mode byte, d distribution) error {
	switch mode {
	case modeRepeat:
		if !c.hasTables {
			return lz.Invalid("no FSE table to repeat")
		}
		return nil
	case modePredefined:
		d = alphabets[field].predefined
	}
	return c.tables[field].build(d)
}

// openTables reads the three tables and returns those that were described.
func (c *coder) openTables(r *lz.Reader, modes byte) (given [fields]distribution, err error) {
	for field, a := range alphabets {
		mode := modeOf(modes, field)
		switch mode {
		case modeRLE:
			symbol := r.Byte()
			if given[field] = single(symbol); int(symbol) >= a.symbols {
				r.Fail("bad symbol")
			}
		case modeDescribed:
			given[field] = readDistribution(r, a.symbols, a.maxLog)
		}
		if r.Err != nil {
			return given, r.Err
		}
		if err := c.setTable(field, mode, given[field]); err != nil {
			return given, err
		}
	}
	c.hasTables = true
	return given, nil
}

// histogram counts the symbols of a field.
func (c *coder) histogram(field int) []int {
	var h [256]int
	for i := range c.sequences {
		h[c.sequences[i].symbols[field]]++
	}
	return append([]int(nil), h[:alphabets[field].symbols]...)
}

// guessTable follows a recipe. The last sequence takes no bits, so libzstd
// counts it only if it is the sole one of its kind.
func (c *coder) guessTable(field int, how recipe, histogram []int) distribution {
	if last := c.sequences[len(c.sequences)-1].symbols[field]; how&withLast == 0 && histogram[last] > 1 {
		histogram = slices.Clone(histogram)
		histogram[last]--
	}
	return how.guess(histogram)
}

// frameTable records a described table as a recipe and corrections.
func (c *coder) frameTable(out *lz.Builder, field int, d distribution) {
	how, histogram := recipe(d.log), c.histogram(field)
	if slices.Contains(d.counts, rare) {
		how |= withRare
	}
	guess := c.guessTable(field, how, histogram).counts
	if c.inPart {
		// Of two recipes that do equally well, the last one used costs less to send.
		other := c.guessTable(field, how|withLast, histogram).counts
		if gain := lz.Differences(guess, d.counts) - lz.Differences(other, d.counts); gain != 0 {
			c.countsLast = gain > 0
		}
		if c.countsLast {
			how, guess = how|withLast, other
		}
	}
	out.Frame(byte(how))
	out.FrameCorrections(guess, d.counts)
}

// writeTable installs the table of a field and appends what the block says of it.
func (c *coder) writeTable(dst []byte, r *lz.Reader, field int, mode byte) ([]byte, error) {
	histogram, first := c.histogram(field), c.sequences[0].symbols[field]
	d := single(first)
	if mode == modeDescribed {
		how := recipe(r.Byte())
		if how.log() < minTableLog || how.log() > alphabets[field].maxLog || how&withLast != 0 && !c.inPart {
			return nil, lz.Invalid("bad size of FSE table")
		}
		d = c.guessTable(field, how, histogram)
		r.Correct(d.counts)
	}
	if err := c.setTable(field, mode, d); err != nil {
		return nil, err
	}
	if !c.tables[field].covers(histogram) {
		return nil, lz.Invalid("symbol without a state")
	}
	switch mode {
	case modeRLE:
		dst = append(dst, first)
	case modeDescribed:
		dst = d.appendTo(dst)
	}
	return dst, nil
}
