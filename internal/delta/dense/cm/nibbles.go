package cm

import (
	"github.com/sheaf/sheaf/internal/format/rangecode"
	"github.com/sheaf/sheaf/internal/memory"
)

// Nibbles predicts bytes in version 2, four bits at a time.
//
// The direct context and the first two hashed ones, which are common enough to
// have statistics, each select a row of scores. The other four contexts are rare,
// and remember only the last two bytes that followed them. Those bytes and the
// two guesses of a [Prediction] add a bonus to the score of their nibble, which
// depends on how often they were right. So a byte costs one round of cache
// misses and two steps of the range coder, where [Bytes] takes two and eight.
type Nibbles struct {
	softmax
	hashed  []row
	recalls []recall
	sets    []*nibbleSet // made on first use
	directs int
	touched int16 // keeps reads that only warm the cache from being optimised away
}

// rowContexts is how many of the contexts select rows.
const rowContexts = 2

// nodes are the high nibble, and the low one after each high one.
const nodes = 1 + rangecode.Symbols

// A bonus is a score with 17 fractional bits. [softmax] takes 10 of them.
type bonus = int32

const bonusShift = 7

type nibbleSet struct {
	always [nodes]row
	direct [][nodes]row
	// These are for the high and the low nibble: of each remembered byte by its
	// context and record, and of each guess by its trust and whether the two agree.
	recalled [Orders - rowContexts][records][2][2]bonus
	guessed  [2][Trusts][2][2]bonus
	bytes    uint32
	rates    [8]int16
}

// NibblesMemory is the most that a model from [NewNibbles] holds.
func NibblesMemory(tableBits, sets int) int64 {
	return int64(hashedRows(tableBits)*32 + 1<<tableBits/4 + sets*(directs(tableBits)*nodes*32+8<<10))
}

func hashedRows(tableBits int) int { return 1 << max(tableBits-9, 10) }

// NewNibbles returns a model with 2^(tableBits-4) recalls.
func NewNibbles(tableBits, sets int) *Nibbles {
	return &Nibbles{
		hashed: memory.Table[row](hashedRows(tableBits) + nodes), recalls: memory.Table[recall](1 << (tableBits - 4)),
		sets: make([]*nibbleSet, sets), directs: directs(tableBits),
	}
}

func (m *Nibbles) newSet() *nibbleSet {
	const bit = 1 << 17
	s := &nibbleSet{direct: make([][nodes]row, m.directs)}
	for i := range s.recalled {
		for record := 1; record < records; record++ {
			latest, earlier := bonus(3*bit/2), bonus(3*bit/4*rangecode.Int(record > firstByte))
			if record >= unbroken {
				latest, earlier = 3*bit, 0
			}
			s.recalled[i][record] = [2][2]bonus{{latest, earlier}, {latest, earlier}}
		}
	}
	for i := range s.guessed {
		for trust := 1; trust < Trusts; trust++ {
			s.guessed[i][trust] = [2][2]bonus{{bit, bit}, {bit, bit}}
		}
	}
	return s
}

// slowDown sets the learning rates, which start high since many payloads are small.
func (s *nibbleSet) slowDown() {
	boost := int32(64 + (1<<22)/(8192+s.bytes)) // from 9 down to 1, in 64ths
	s.rates = [8]int16{int16(40 * boost / 64), int16(190 * (192 + boost) / 256), 360, 360, int16(1573 * boost / 64)}
}

func spread(context, salt uint32) uint64 { return uint64(context+salt) * 0x9e3779b97f4a7c15 }

// Code codes b.
func (m *Nibbles) Code(c *rangecode.Coder, p *Prediction, b byte) byte {
	s := m.sets[p.Set]
	if s == nil {
		s = m.newSet()
		m.sets[p.Set] = s
	}
	if s.bytes%256 == 0 {
		s.slowDown()
	}
	s.bytes, m.rates = min(s.bytes+1, 1<<30+1), s.rates

	first, second := m.rowsOf(spread(p.Contexts[0], 0)), m.rowsOf(spread(p.Contexts[1], 1))
	m.touched = first[0][0] + second[0][0]

	// The compiler does not unroll loops, and this is the hottest code of a
	// delta with much new data, so they are written out.
	at0, r0 := find(m.recalls, spread(p.Contexts[2], 2))
	at1, r1 := find(m.recalls, spread(p.Contexts[3], 3))
	at2, r2 := find(m.recalls, spread(p.Contexts[4], 4))
	at3, r3 := find(m.recalls, spread(p.Contexts[5], 5))
	w0, w1, w2, w3 := &s.recalled[0][r0.record()], &s.recalled[1][r1.record()], &s.recalled[2][r2.record()], &s.recalled[3][r3.record()]
	g0, g1 := p.Guesses[0].Byte, p.Guesses[1].Byte
	agree := rangecode.Int(g0 == g1) & 1
	v0, v1 := &s.guessed[0][p.Guesses[0].Trust%Trusts][agree], &s.guessed[1][p.Guesses[1].Trust%Trusts][agree]
	direct := &s.direct[int(p.Direct)&(m.directs-1)]
	likely := 1 + r0.bytes()>>4&15 // the node of the low nibble
	m.touched += first[likely][0] + second[likely][0] + direct[likely][0]

	// Each word holds candidates, one to a byte, as indexes of m.bonus.
	recalled := uint64(r0.bytes()) | uint64(r1.bytes())<<16 | uint64(r2.bytes())<<32 | uint64(r3.bytes())<<48
	guessed := uint64(g0) | uint64(g1)<<8
	const lowNibbles, everyByte = 0x0f0f0f0f0f0f0f0f, 0x0101010101010101
	r, g := recalled>>4&lowNibbles, guessed>>4&lowNibbles
	node, want, got := uint32(0), uint32(b>>4), uint32(0)
	for half := range 2 {
		m.rows = [4]*row{&s.always[node], &direct[node], &first[node], &second[node]}
		m.bonus[byte(r)] += int16(w0[half][0] >> bonusShift)
		m.bonus[byte(r>>8)] += int16(w0[half][1] >> bonusShift)
		m.bonus[byte(r>>16)] += int16(w1[half][0] >> bonusShift)
		m.bonus[byte(r>>24)] += int16(w1[half][1] >> bonusShift)
		m.bonus[byte(r>>32)] += int16(w2[half][0] >> bonusShift)
		m.bonus[byte(r>>40)] += int16(w2[half][1] >> bonusShift)
		m.bonus[byte(r>>48)] += int16(w3[half][0] >> bonusShift)
		m.bonus[byte(r>>56)] += int16(w3[half][1] >> bonusShift)
		m.bonus[byte(g)] += int16(v0[half] >> bonusShift)
		m.bonus[byte(g>>8)] += int16(v1[half] >> bonusShift)
		m.predict()
		nibble := c.Symbol(&m.distribution, want)
		m.learn(nibble)
		w0[half][0] += bonus(m.misses[byte(r)])
		w0[half][1] += bonus(m.misses[byte(r>>8)])
		w1[half][0] += bonus(m.misses[byte(r>>16)])
		w1[half][1] += bonus(m.misses[byte(r>>24)])
		w2[half][0] += bonus(m.misses[byte(r>>32)])
		w2[half][1] += bonus(m.misses[byte(r>>40)])
		w3[half][0] += bonus(m.misses[byte(r>>48)])
		w3[half][1] += bonus(m.misses[byte(r>>56)])
		v0[half] += bonus(m.misses[byte(g)])
		v1[half] += bonus(m.misses[byte(g>>8)])
		// Candidates with another high nibble become indexes of 16 and above.
		high := uint64(nibble) << 4 * everyByte
		r, g, node, want, got = recalled^high, guessed^high, 1+nibble%rangecode.Symbols, uint32(b&15), got<<4|nibble
	}
	b = byte(got)
	*at0, *at1, *at2, *at3 = r0.after(b), r1.after(b), r2.after(b), r3.after(b)
	return b
}

// rowsOf returns the rows of a context. Most contexts use few of theirs, so those
// of different contexts overlap.
func (m *Nibbles) rowsOf(hash uint64) *[nodes]row {
	return (*[nodes]row)(m.hashed[int(hash>>40)&(len(m.hashed)-nodes-1):])
}
