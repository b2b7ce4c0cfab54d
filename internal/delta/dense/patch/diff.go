package patch

import (
	"encoding/binary"

	"github.com/sheaf/sheaf/internal/delta/codec"
	"github.com/sheaf/sheaf/internal/delta/dense/cm"
	"github.com/sheaf/sheaf/internal/delta/dense/refs"
	"github.com/sheaf/sheaf/internal/format/rangecode"
)

// diffModel codes the bytes of runs that differ from their source. The
// difference of a byte is its new value less its old one, modulo 256.
type diffModel struct {
	c       *rangecode.Coder
	differs *cm.Flags
	value   byteModel
	// watched is how many equal bytes after a difference are asked about one by one.
	watched int

	clean   [33][2]rangecode.Prob // no more differences in the run
	again   [4]rangecode.Prob     // the same distance as last time
	skip    [refs.Classes]rangecode.Number
	skipped uint64
	repeats int // a bit for each of the last two distances that was the same again

	// leading holds the last two differences that came after an equal byte.
	leading [2]byte
	// following holds, for each difference, the one that last came after it, less the carry.
	following [256]byte
	// guessed has a bit for each time that either guess was right, the latest lowest.
	guessed [2]uint8
	// nearby holds the last difference of a byte, by the two old bytes before it
	// and its own top bits. In a table of big-endian numbers, close ones move alike.
	nearby [1 << 16]byte
}

func (m *diffModel) init(c *rangecode.Coder, version codec.Version, scale int) {
	flagBits, watched := scale-4, 16
	if version == 1 {
		flagBits, watched = min(scale-2, 22), 24
	}
	m.c, m.watched = c, watched
	m.differs = cm.NewFlags(flagBits, int(refs.Classes), int(refs.Classes)<<directClass)
	m.value = newByteModel(version, scale-2)
}

// before returns the up to four bytes before at, the latest highest.
func before(b []byte, at int) uint32 {
	if at >= 4 {
		return binary.LittleEndian.Uint32(b[at-4:])
	}
	var w uint32
	for _, x := range b[:at] {
		w = w>>8 | uint32(x)<<24
	}
	return w
}

// A site is what is known about a byte of a run before it is coded. Each field
// fits the number of bits that its comment starts with.
type site struct {
	class   uint32 // 3: of the old byte's region
	old     uint32 // 8: the old byte
	ahead   uint32 // 16: the next two old bytes
	past    uint32 // 32: the new bytes before it, the latest highest
	oldPast uint32 // 32: the same of the old bytes
	changes uint32 // 32: which of the bytes before it differed, the latest lowest
	last    uint32 // 8: the difference of the byte before it
	carry   uint32 // 1: adding that difference overflowed
	column  uint32 // 2: its place in a word of the source
	nearby  uint32 // 8: see diffModel.nearby
}

// The new bytes before the site.
func (s *site) lastByte() uint32   { return s.past >> 24 }
func (s *site) lastTwo() uint32    { return s.past >> 16 }
func (s *site) lastThree() uint32  { return s.past >> 8 }
func (s *site) nearMoved() uint32  { return min(s.nearby, 1) }
func (s *site) likeNearby() uint32 { return s.old + s.nearby } // 9 bits, with the carry

// changed has a bit for each of the last n bytes that differed.
func (s *site) changed(n int) uint32 { return s.changes & (1<<n - 1) }

// sameColumn selects, in changes, the bytes 4, 8, 12 and 16 places back.
const sameColumn = 0x8888

// The places of the fields in the direct context of whether a byte differs. The
// lowest eight bits say which of the last eight did.
const (
	directNearMoved = 8
	directNearCarry = 9
	directClass     = 10
)

// bytesOf joins values into a context, each eight bits above the one before. A
// value that is wider is followed by zeros.
func bytesOf(a, b, c, d uint32) uint32 { return a | b<<8 | c<<16 | d<<24 }

// codeByte codes the byte at a position in a run.
func (m *diffModel) codeByte(p *pass, at int) {
	end := len(p.old) - 1
	s := site{
		class: uint32(p.class(at)), old: uint32(p.old[at]), ahead: uint32(p.old[min(at+1, end)]) | uint32(p.old[min(at+2, end)])<<8,
		past: before(p.now, at), oldPast: before(p.old, at), changes: p.changes, column: uint32(p.start+at) % 4,
	}
	s.last, s.carry = (s.lastByte()-s.oldPast>>24)%256, uint32(rangecode.Int(s.lastByte() < s.oldPast>>24))
	nearby := &m.nearby[uint16(s.oldPast>>16)^uint16(s.old>>5*0x2525)]
	s.nearby = uint32(*nearby)

	if at != p.next && !m.codeDiffers(&s, p.now[at] != p.old[at]) {
		*nearby, p.changes, p.watch = 0, p.changes<<1, p.watch-1
		return
	}
	now := m.codeValue(&s, p.now[at])
	if m.c.Decoding() {
		p.now[at] = now
	}
	*nearby, p.changes, p.watch = now-p.old[at], p.changes<<1|1, m.watched
}

// codeDiffers codes whether a byte differs. The contexts share one table, so each
// is hashed with its own number.
func (m *diffModel) codeDiffers(s *site, differs bool) bool {
	columnChanges, oldThree := s.changes&sameColumn<<9, s.oldPast>>8
	contexts := cm.Contexts{
		cm.Hash(bytesOf(s.class, 0, 0, 0), s.changed(24)),
		cm.Hash(bytesOf(s.class, 1, 0, 0), bytesOf(s.old, s.lastByte(), s.changed(2), 0)),
		cm.Hash(bytesOf(s.class, 2, 0, 0), bytesOf(s.old, s.lastTwo(), 0, s.changed(1))),
		cm.Hash(bytesOf(s.class, 3, 0, 0), bytesOf(s.old, s.ahead, 0, s.changed(1))),
		cm.Hash(bytesOf(s.class, 4, 0, 0), bytesOf(s.last, s.carry, 0, s.column<<6)|columnChanges),
		cm.Hash(bytesOf(s.class, 5, s.old, 0), bytesOf(oldThree, 0, 0, uint32(m.leading[0]))),
	}
	direct := s.class<<directClass | s.likeNearby()/256<<directNearCarry | s.nearMoved()<<directNearMoved | s.changed(8)
	return m.differs.Code(m.c, &contexts, int(s.class), int(direct), differs)
}

// codeValue codes the new value of a byte that differs. Two differences are
// guessed: recent ones at the start of a change, and within it the one that
// usually follows and that of the word before.
func (m *diffModel) codeValue(s *site, now byte) byte {
	old, within, guesses := byte(s.old), uint8(s.changed(1)), m.leading
	if within != 0 {
		guesses = [2]byte{m.following[byte(s.last)] + byte(s.carry), byte(s.past - s.oldPast)}
	}
	prediction := cm.Prediction{
		Contexts: cm.Contexts{
			cm.Hash(s.class, bytesOf(s.old, s.last, s.carry, 0)),
			cm.Hash(s.class, bytesOf(s.old, s.lastByte(), 0, 0)),
			cm.Hash(s.class, s.lastTwo()),
			cm.Hash(bytesOf(s.class, s.old, 0, 0), s.lastThree()),
			cm.Hash(s.class, bytesOf(s.old, s.ahead, 0, 0)),
			cm.Hash(s.class, bytesOf(s.likeNearby()%256, s.changed(3)*2+s.nearMoved(), 0, 0)),
		},
		Set: int(s.class), Direct: old,
	}
	for i, guess := range guesses {
		prediction.Guesses[i] = cm.Guess{Byte: old + guess, Trust: 1 + 16*within + m.guessed[i]%16}
	}
	now = m.value.code(m.c, &prediction, now)

	diff := now - old
	for i, guess := range guesses {
		m.guessed[i] = m.guessed[i]<<1 | uint8(rangecode.Int(diff == guess))
	}
	if within != 0 {
		m.following[byte(s.last)] = diff - byte(s.carry)
	} else if diff != m.leading[0] {
		m.leading = [2]byte{diff, m.leading[0]}
	}
	return now
}
