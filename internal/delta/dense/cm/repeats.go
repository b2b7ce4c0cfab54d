package cm

import "github.com/sheaf/sheaf/internal/memory"

// Repeats remembers past bytes and guesses that what followed the latest ones
// last time will follow again.
type Repeats struct {
	past   []byte   // a ring
	places []uint32 // by hash of the bytes before them
	recent uint64   // the last eight bytes, the latest lowest
	older  uint64   // the eight before those
	pos    uint32
	match  uint32 // the place of the guess, or 0
	length uint32 // bytes guessed right in a row
	misses uint32 // wrong guesses lately

	late    bool
	pending [2]uint64 // the hashes of the long and the short seed that wait, or 0
}

// NewRepeats returns a finder that remembers 2^bits bytes, at most 2^24, and
// holds twice that.
func NewRepeats(bits int) *Repeats {
	return &Repeats{past: memory.Table[byte](1 << bits), places: memory.Table[uint32](1 << bits / 4)}
}

// NewLateRepeats returns the finder of version 2, which has half the slots and
// finds a repeat one byte later.
func NewLateRepeats(bits int) *Repeats {
	return &Repeats{past: memory.Table[byte](1 << bits), places: memory.Table[uint32](1 << bits / 8), late: true}
}

// Back returns the byte n places back; 1 is the latest.
func (r *Repeats) Back(n uint32) byte { return r.at(r.pos - n) }

func (r *Repeats) at(place uint32) byte { return r.past[place&uint32(len(r.past)-1)] }

// Length is how many bytes in a row agree with those before the guess.
func (r *Repeats) Length() int { return int(r.length) }

// Guess returns the expected byte.
func (r *Repeats) Guess() Guess {
	if r.match == 0 {
		return Guess{}
	}
	length := min(r.length, 8+r.length/4, 14)
	return Guess{r.at(r.match), uint8(1 + length + 15*min(r.misses, 3))}
}

const (
	shortSeed = 5
	longSeed  = 12
	// mostChecked bounds the comparison of a candidate.
	mostChecked = 24
)

// Add appends b.
func (r *Repeats) Add(b byte) {
	switch {
	case r.match == 0:
	case r.at(r.match) == b:
		r.match++
		if r.length = min(r.length+1, 1<<16); r.length == 16 {
			r.misses = 0
		}
	case r.misses < 8:
		r.match, r.length, r.misses = r.match+1, 0, r.misses+1
	default:
		r.match, r.length = 0, 0
	}
	r.past[r.pos&uint32(len(r.past)-1)] = b
	r.pos++
	r.older, r.recent = r.older<<8|r.recent>>56, r.recent<<8|uint64(b)
	if r.late {
		r.seedLate()
		return
	}
	// Each seed costs a cache miss, so long ones are sampled, and short ones are
	// left out where a repeat is going well.
	if h := r.longHash(); h>>30&3 == 0 {
		r.seed(h, longSeed)
	}
	if r.length < mostChecked {
		r.seed(r.shortHash(), shortSeed)
	}
}

// seedLate is the seeding of version 2. It looks each seed up one byte after it
// has asked for its slot, so that the cache miss overlaps with those of the model.
func (r *Repeats) seedLate() {
	long, short := r.pending[0], r.pending[1]
	r.pending = [2]uint64{}
	if h := r.longHash(); h>>30&3 == 0 {
		r.pending[0] = h | 1
		prefetch(r.slot(h))
	}
	if r.length < mostChecked {
		r.pending[1] = r.shortHash() | 1
		prefetch(r.slot(r.pending[1]))
	}
	if long != 0 {
		r.seed(long, longSeed)
	}
	if short != 0 {
		r.seed(short, shortSeed)
	}
}

func (r *Repeats) longHash() uint64 {
	return hashSeed(r.recent ^ r.older<<(8*(16-longSeed))*0x2f0b4c47 + 1)
}
func (r *Repeats) shortHash() uint64 { return hashSeed(r.recent << (8 * (8 - shortSeed)) >> 8) }

func (r *Repeats) slot(h uint64) *uint32 { return &r.places[int(h>>40)&(len(r.places)-1)] }

func hashSeed(seed uint64) uint64 { return (seed ^ seed>>29) * 0x9e3779b97f4a7c15 }

// A slot holds a place, and above it some more bits of its seed's hash.
const placeMask = 1<<24 - 1

// seed records the current place, and may follow the one that it displaces.
func (r *Repeats) seed(h uint64, seedLen uint32) {
	slot, check := r.slot(h), uint32(h>>32)<<24
	if r.length < seedLen && *slot&^placeMask == check {
		r.follow(*slot&placeMask, seedLen)
	}
	*slot = check | r.pos&placeMask
}

// follow guesses from place on, if at least need bytes before it agree.
func (r *Repeats) follow(place, need uint32) {
	n := uint32(0)
	for n < mostChecked && r.at(place-n-1) == r.at(r.pos-n-1) {
		n++
	}
	if n >= need && place != 0 {
		r.match, r.length, r.misses = place, n, 0
	}
}
