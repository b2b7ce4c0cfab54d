package patch

import (
	"context"
	"math/bits"
	"slices"

	"github.com/sheaf/sheaf/internal/delta/codec"
	"github.com/sheaf/sheaf/internal/delta/dense/cm"
	"github.com/sheaf/sheaf/internal/delta/dense/refs"
	"github.com/sheaf/sheaf/internal/format/rangecode"
)

// Once a repeat has held for this long, one flag says that it goes on.
const longRepeat = 32

// literalModel codes new data: the bytes that no run covers. It does so in parts,
// each of one class, such as text or x86 code, whose contexts suit that class.
type literalModel struct {
	control, c *rangecode.Coder
	regions    []refs.Region // where the encoder found which class; those already passed are dropped
	class      refs.Class
	classes    [refs.Classes][refs.Classes]rangecode.Prob
	whole      rangecode.Prob
	length     rangecode.Number
	phase      [32]rangecode.Prob

	bytes   byteModel
	repeats *cm.Repeats
	goesOn  [refs.Classes][18][256]rangecode.Prob
	word    [2]uint32 // hashes of this word of text and the last
	agreed  uint8     // a bit for each recent byte that equalled the one in follows
	buffer  []byte
}

func (m *literalModel) init(control, c *rangecode.Coder, version codec.Version, scale int) {
	m.control, m.c = control, c
	m.bytes = newByteModel(version, scale)
	if version == 1 {
		m.repeats = cm.NewRepeats(scale - 1)
	} else {
		m.repeats = cm.NewLateRepeats(scale - 1)
	}
}

// code codes target[from:to]. follows is the old bytes after the last run, which
// new data often still resembles.
func (m *literalModel) code(ctx context.Context, target []byte, from, to int, follows []byte) error {
	c := m.control
	for from < to {
		if err := ctx.Err(); err != nil {
			return err
		}
		region := m.regionAt(from, to)
		length := uint64(min(to-from, checkEvery))
		if most := length; !c.Bit(&m.whole, region.End-from >= int(most)) {
			if length = c.Number(&m.length, uint64(region.End-from)); length == 0 || length > most {
				return damaged("new data past the end")
			}
		}
		m.class = refs.Class(c.Tree(m.classes[m.class][:], int(region.Class)))
		phase := from % 4
		if m.class == refs.Relocations || m.class == refs.Symbols {
			phase = (from + c.Tree(m.phase[:], (record-region.Start%record)%record)) % record
		}
		m.codePart(target, from, from+int(length), phase, follows)
		from, follows = from+int(length), follows[min(int(length), len(follows)):]
	}
	return nil
}

// regionAt returns the encoder's region that holds from.
func (m *literalModel) regionAt(from, to int) refs.Region {
	for len(m.regions) > 0 && m.regions[0].End <= from {
		m.regions = m.regions[1:]
	}
	switch {
	case len(m.regions) == 0:
		return refs.Region{Start: from, End: to}
	case m.regions[0].Start > from:
		return refs.Region{Start: from, End: m.regions[0].Start}
	}
	return m.regions[0]
}

func (m *literalModel) codePart(target []byte, from, to, phase int, follows []byte) {
	m.buffer = slices.Grow(m.buffer[:0], to-from)
	part := m.buffer[:to-from]
	if !m.c.Decoding() {
		copy(part, target[from:to])
		filter(m.class, part, target, from, phase, true)
	}
	if m.class == refs.Noise {
		for i, b := range part {
			part[i] = byte(m.c.Raw(8, uint64(b)))
		}
	} else {
		// The bytes before the part are its first context.
		recent := uint64(bits.ReverseBytes32(before(target, from)))
		m.agreed = 0
		for i, b := range part {
			var old cm.Guess
			if i < len(follows) {
				old = cm.Guess{Byte: follows[i], Trust: 1 + m.agreed&15 + 16*uint8(min(i, 2))}
			}
			b = m.codeByte(b, recent, uint32(phase+i), old)
			part[i], recent = b, recent<<8|uint64(b)
			m.agreed = m.agreed<<1 | uint8(rangecode.Int(b == old.Byte))
			m.repeats.Add(b)
		}
	}
	if m.c.Decoding() {
		filter(m.class, part, target, from, phase, false)
		copy(target[from:], part)
	}
}

func (m *literalModel) codeByte(b byte, recent uint64, column uint32, old cm.Guess) byte {
	guess := m.repeats.Guess()
	if n := m.repeats.Length(); n >= longRepeat {
		if m.c.Bit(&m.goesOn[m.class][bits.Len(uint(n))][guess.Byte], b == guess.Byte) {
			return guess.Byte
		}
		guess.Trust = cm.Trusts - 1
	}
	p := cm.Prediction{Set: int(m.class), Direct: byte(recent), Guesses: [2]cm.Guess{guess, old}}
	m.setContexts(&p, recent, column)
	return m.bytes.code(m.c, &p, b)
}

// setContexts gives p the contexts that suit the class, the commonest first.
// recent holds the last bytes, the latest lowest, and column counts from the
// start of a record. Small constants keep the contexts of different classes apart.
func (m *literalModel) setContexts(p *cm.Prediction, recent uint64, column uint32) {
	// The last one, two, three, four and six bytes. The shorter ones leave the low bits free.
	four := uint32(recent)
	one, two, three := four<<24, four<<16, four<<8
	six := cm.Hash(four, uint32(recent>>32)&0xffff)
	back := func(n uint32) uint32 { return uint32(m.repeats.Back(n)) }
	switch m.class {
	case refs.Text:
		m.noteLetter(byte(recent))
		word := m.word[0] + one
		p.Contexts = cm.Contexts{two, three, cm.Hash(four, 4), six, word, cm.Hash(word, m.word[1])}
	case refs.Relocations, refs.Symbols:
		column %= record
		above, twoAbove, first := back(record), back(2*record), back(column)
		p.Direct = byte(column)
		p.Contexts = cm.Contexts{
			cm.Hash(column, one>>24), cm.Hash(column, above|one), cm.Hash(column, above|twoAbove<<8|one),
			cm.Hash(column, first|two), cm.Hash(column, six), cm.Hash(column|back(8)<<8, back(4)|back(12)<<8|two),
		}
	case refs.Words, refs.ARM64:
		column = column%4 | uint32(m.class)<<2
		firstAndFourth := four & 0xff0000ff
		p.Contexts = cm.Contexts{
			cm.Hash(column, one>>24), cm.Hash(column, two>>16), cm.Hash(column, three>>8), cm.Hash(column, six),
			cm.Hash(column, firstAndFourth|back(8)<<8), cm.Hash(column, back(12)|one|back(24)<<8),
		}
	case refs.X86:
		secondAndThird := four & 0xffff00
		p.Contexts = cm.Contexts{one, two | 1, three | 1, cm.Hash(four, 1), six, cm.Hash(secondAndThird, 2)}
	default:
		fourth := four >> 24
		p.Contexts = cm.Contexts{one | column%8<<8, two | 2, three | 2, cm.Hash(four, 3), six, cm.Hash(fourth|back(8)<<8, column%4)}
	}
}

// noteLetter keeps the hashes of the current word of text and the one before.
func (m *literalModel) noteLetter(b byte) {
	switch {
	case (b|0x20)-'a' < 26 || b >= 0x80:
		m.word[0] = cm.Hash(m.word[0]+1, uint32(b|0x20))
	case m.word[0] != 0:
		m.word = [2]uint32{0, m.word[0]}
	}
}
