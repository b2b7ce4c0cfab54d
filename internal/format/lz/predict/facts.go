package predict

// A topic is a question of version 2, or a kind of option on a ballot. Each has
// its own features and weights. All of this file is part of the format.
type topic uint8

const (
	literalsHold topic = iota // whether the old parse's literals are literals again
	matchStarts               // if not, whether this is the first that is not
	matchHolds                // whether the old parse's match is taken again
	literalOption
	matchOption
	wholeMatch // whether a match is as long as it could be
	matchEnds  // if not, whether it ends here
	topicCount
)

// The facts that all topics have.
const (
	isRepeat  facts = 1 << 0     // the distance is a recent one
	ownSlot   facts = 7 << 1     // where the distance comes from
	lenShort  facts = 3 << 4     // the length: 1, 2, 3 or more
	lenLong   facts = 31 << 6    // the length more exactly
	lastStep  facts = 3 << 11    // the kind of the last step
	pattern   facts = 1023 << 13 // a hash of the last matches and the literals since
	firstByte facts = 255 << 23  // the byte at the position in question
)

// The facts of literalsHold, matchStarts and matchHolds.
const (
	held        facts = 15 << 31  // which of the last four questions the old parse won
	streak      facts = 7 << 35   // for how long it has won them all
	unchanged   facts = 3 << 38   // how far the bytes equal the old ones
	failed      facts = 1 << 40   // the old sequence as a whole has been refused
	rival       facts = 7 << 41   // how a recent distance compares
	oldIdentity facts = 255 << 44 // a hash of the old match
	// Of literals.
	singles  facts = 7 << 52 // which of them the latest distance matches
	anyPair  facts = 1 << 55 // a recent distance matches two bytes from one of them
	early    facts = 3 << 56 // the old match after them could start earlier
	nextByte facts = 63 << 58
	// Of a match.
	oldSlot   facts = 7 << 52
	spare     facts = 1 << 55 // it could be longer
	wasCut    facts = 1 << 56 // and so could the old one
	carried   facts = 1 << 57 // its distance is the one that stands for the old one
	oldNext   facts = 7 << 58 // what followed it in the old parse
	nextEarly facts = 1 << 61 // the old match after it could start within it
	resumed   facts = 3 << 62 // how far its distance matches again after one byte
)

// The facts of options and of their lengths.
const (
	hintKind   facts = 3 << 31
	refused    facts = 1 << 33  // the old step has been refused
	hintLeft   facts = 15 << 34 // what is left of the old step
	edge       facts = 3 << 38  // what the old parse has where the option ends
	ending     facts = 3 << 40  // whether it ends before, with or after the old step
	fromOld    facts = 3 << 42  // its distance is that of this old match, or of the next
	tried      facts = 1 << 44  // its distance is that of the refused step
	resumption facts = 3 << 45  // how far its distance matches again after one byte
	// Of options.
	distWidth facts = 15 << 47
	behind    facts = 3 << 51 // how much shorter it is than the longest option
	overRep   facts = 3 << 53 // how much longer than the longest at a recent distance
	outrun    facts = 3 << 55 // how much farther another option gets by resuming
	later     facts = 7 << 57 // how a match from the next byte on compares
	searched  facts = 3 << 60 // whether the finder's matches are on the ballot
	handsOver facts = 1 << 62 // a recent distance matches where it ends
	wasHeld   facts = 1 << 63 // the step before was the old one
	// Of lengths.
	cutBy      facts = 7 << 47
	overlap    facts = 7 << 50 // how far a recent distance that goes on past the end reaches back
	overlapOld facts = 7 << 53 // the same for the distances of the old parse
	goesOn     facts = 3 << 56 // how far past the end the former goes
	edgeBefore facts = 3 << 58
	alignment  facts = 3 << 60
)

const (
	length    = lenShort | lenLong
	situation = hintKind | refused
)

var topics = [topicCount]features{
	literalsHold: {
		streak | unchanged | failed | lenShort, held | length | failed, rival | anyPair | lenShort | unchanged,
		singles | anyPair | lastStep | lenShort | unchanged, early | lenShort | ownSlot | failed, firstByte | lenShort | singles,
		oldIdentity | length | anyPair, pattern | lenShort | anyPair,
	},
	matchStarts: {
		length | ownSlot, rival | lenShort, singles | anyPair | rival, early | length, firstByte, nextByte | lenShort,
		oldIdentity | length, pattern | lenShort,
	},
	matchHolds: {
		streak | unchanged | spare | wasCut, held | lenShort | spare | wasCut | isRepeat, ownSlot | oldSlot | rival | carried | lenShort,
		length | isRepeat | lastStep | failed, oldNext | nextEarly | resumed | spare | wasCut | isRepeat, firstByte | lenShort | isRepeat,
		oldIdentity | lenShort | spare | carried | isRepeat, pattern | ownSlot | lenShort,
	},
	literalOption: {
		situation | lastStep | searched | wasHeld | lenShort, length | isRepeat | distWidth | handsOver, later | lenShort | resumption | isRepeat | lastStep,
		situation | edge | ending | lenShort | wasHeld, situation | hintLeft | overRep | lenShort, firstByte | lenShort | handsOver,
		pattern | lenShort, firstByte | lastStep,
	},
	matchOption: {
		ownSlot | fromOld | situation | lastStep | tried | searched, isRepeat | length | distWidth, ownSlot | behind | overRep | lenShort | searched,
		isRepeat | resumption | outrun | lenShort | handsOver | later, situation | edge | ending | fromOld | isRepeat | tried | wasHeld, firstByte | lenShort | isRepeat,
		pattern | ownSlot | length, situation | hintLeft | ownSlot | length,
	},
	wholeMatch: {
		situation | fromOld | ending | edge | edgeBefore | tried, length | ownSlot | resumption, overlap | goesOn | resumption | isRepeat,
		overlapOld | edge | resumption | isRepeat, lastStep | ownSlot | resumption | lenShort, length | overlap | isRepeat | alignment,
		pattern | length | isRepeat, situation | hintLeft | length | isRepeat,
	},
	matchEnds: {
		situation | ending | edge | cutBy | tried, cutBy | length | isRepeat, overlap | goesOn | cutBy, overlapOld | edge | cutBy,
		firstByte | cutBy, resumption | cutBy | lenShort | isRepeat,
		pattern | length, length | overlap | isRepeat | alignment,
	},
}

// lengths holds the facts of each length: exact up to 24, and then in steps of 8.
var lengths = func() (t [128]uint16) {
	for n := range t {
		t[n] = uint16(lenShort.of(min(max(n-1, 0), 3)) | lenLong.of(min(n, 21+n/8, 31)))
	}
	return t
}()

func lengthFacts(n int) facts { return facts(lengths[min(uint(n), uint(len(lengths)-1))]) }

// coarse is 0, 1, 2 for 2 and 3, and 3 for more.
func coarse(n int) int { return min(width(n), 3) }
