package cm

import "github.com/sheaf/sheaf/internal/format/rangecode"

// A recall is what [Nibbles] remembers of a context. From the lowest byte up:
// the latest byte that followed it, the one before that which differed, their
// record, and some bits of the context's hash.
type recall uint32

const (
	recordShift = 16
	checkShift  = 24
)

func (r recall) bytes() uint16 { return uint16(r) }
func (r recall) record() uint8 { return uint8(r>>recordShift) % records }

// find returns the place of a context's recall, and its value. One that another
// context has taken counts as empty.
func find(table []recall, hash uint64) (*recall, recall) {
	at, empty := &table[int(hash>>40)&(len(table)-1)], recall(hash>>32)<<checkShift
	own := -recall(rangecode.Int(*at^empty < 1<<checkShift)) // a mask, since a branch would be mispredicted
	return at, empty | *at&own
}

// after returns r once b has followed its context.
func (r recall) after(b byte) recall {
	outcome, bytes := wasNew-rangecode.Int(b == byte(r>>8)), r<<8&0xff00|recall(b)
	if b == byte(r) {
		outcome, bytes = wasLatest, r&0xffff
	}
	return r>>checkShift<<checkShift | recall(nextRecord[r.record()][outcome&3])<<recordShift | bytes
}

// The outcomes of a recall.
const (
	wasLatest = iota
	wasEarlier
	wasNew
	outcomes
)

// A record is the last three outcomes of a recall, or as many as there were. The
// records of one length are numbered in base 3 from these, the latest outcome lowest.
const (
	firstByte     = 1 // there is a byte, but no outcome yet; 0 is an empty recall
	oneOutcome    = firstByte + 1
	twoOutcomes   = oneOutcome + outcomes
	threeOutcomes = twoOutcomes + outcomes*outcomes
	// From unbroken on, records count further times in a row that the latest byte was right.
	unbroken = threeOutcomes + outcomes*outcomes*outcomes
	records  = 64
)

var nextRecord = func() (next [records][4]uint8) {
	for r := range records {
		for outcome := range outcomes {
			var to int
			switch {
			case r == 0:
				to = firstByte
			case r >= unbroken && outcome == wasLatest:
				to = min(r+1, records-1)
			case r >= unbroken:
				to = threeOutcomes + outcome
			case r == threeOutcomes && outcome == wasLatest:
				to = unbroken
			case r >= threeOutcomes:
				to = threeOutcomes + (r-threeOutcomes)%(outcomes*outcomes)*outcomes + outcome
			default: // each length has three times the records of the one before
				to = oneOutcome + (r-firstByte)*outcomes + outcome
			}
			next[r][outcome] = uint8(to)
		}
	}
	return next
}()
