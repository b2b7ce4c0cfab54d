package match

// A cost estimates compressed size, in sixteenths of a bit.
type cost int64

const bit cost = 16

// The prices, fitted to what zstd makes of programs, libraries and text.
const (
	costEqual      = bit / 16
	costBreak      = 5 * bit / 2 // the first differing byte after equal ones
	costKnownDiff  = 3 * bit / 4 // a difference seen lately, as moved addresses give
	costNewDiff    = 9 * bit
	costGuessed    = 1 * bit // new data that its context predicts
	costUnguessed  = 6 * bit
	costNewDataRun = 16 * bit // the part of a span's price that is due for new data after it
	costOtherFile  = 24 * bit
)

// diffModel prices the differences along one diagonal.
type diffModel struct {
	recent    uint64 // the last eight distinct non-zero differences
	differing bool
}

func (m *diffModel) price(diff byte) cost {
	if diff == 0 {
		m.differing = false
		return costEqual
	}
	var c cost
	if !m.differing {
		c = costBreak
	}
	m.differing = true
	const ones, highs = 0x0101010101010101, 0x8080808080808080
	if x := m.recent ^ uint64(diff)*ones; (x-ones)&^x&highs != 0 {
		return c + costKnownDiff
	}
	m.recent = m.recent<<8 | uint64(diff)
	return c + costNewDiff
}

// dataModel prices new data, by whether the byte followed the same three bytes
// last time. Padding and tables thus come out cheap, and compressed data dear.
type dataModel struct {
	context uint32
	next    [1 << 16]byte
}

func (m *dataModel) price(b byte) cost {
	slot := &m.next[(m.context<<8*0x9e3779b1)>>16]
	guessed := *slot == b
	*slot, m.context = b, m.context<<8|uint32(b)
	return costUnguessed - cost(count(guessed))*(costUnguessed-costGuessed)
}
