package cm

import (
	"github.com/sheaf/sheaf/internal/format/rangecode"
	"github.com/sheaf/sheaf/internal/memory"
)

// A bucket holds a check byte and the histories of the 15 nodes of a nibble.
type bucket [16]history

// Trusts is the number of degrees of trust in a [Guess].
const Trusts = 64

// A Guess is a byte that some other means expects. Trust tells apart guesses
// that are right more or less often; the model learns how often. 0 is no guess.
type Guess struct {
	Byte  byte
	Trust uint8
}

// A Prediction is all that is known about the next byte.
type Prediction struct {
	Contexts Contexts
	// Set selects the weights, so that unlike kinds of data learn apart.
	Set int
	// Direct is a context that has logits of its own within the set.
	Direct  byte
	Guesses [2]Guess
}

// Bytes predicts bytes, from the highest bit down.
type Bytes struct {
	table   []bucket
	sets    []*byteSet // made on first use
	directs int
	touched history // keeps the reads in find from being optimised away
}

type byteSet struct {
	// weights are chosen by how many contexts are known and by whether the
	// first guess still stands.
	weights []weights
	direct  [][256]logit
	guesses [2][Trusts][Orders + 1][4]logit
	steps   uint32
}

// SetMemory is what one set of a [Bytes] holds once it is used.
func SetMemory(tableBits int) int64 { return int64(100+directs(tableBits)) << 10 }

// directs is how many direct contexts are told apart.
func directs(tableBits int) int { return 1 << min(max(tableBits-13, 5), 8) }

// NewBytes returns a model with 2^tableBits bytes of histories.
func NewBytes(tableBits, sets int) *Bytes {
	return &Bytes{table: memory.Table[bucket](1 << tableBits / len(bucket{})), sets: make([]*byteSet, sets), directs: directs(tableBits)}
}

// Code codes b.
func (m *Bytes) Code(c *rangecode.Coder, p *Prediction, b byte) byte {
	s := m.sets[p.Set]
	if s == nil {
		s = &byteSet{weights: newWeights(2 * (Orders + 1)), direct: make([][256]logit, m.directs)}
		m.sets[p.Set] = s
	}
	s.steps = min(s.steps+1, 1<<30)
	high := m.nibble(c, s, p, 1, 4, uint32(b))
	return byte(m.nibble(c, s, p, high, 0, uint32(b)))
}

// find returns the buckets of a nibble, and how many were there. One that was
// not replaces the less used of two.
func (m *Bytes) find(contexts *Contexts, node uint32, at *[Orders]*bucket) (known int) {
	var places [Orders]int
	var checks [Orders]history
	// Reading all first, with no branch between, lets the cache misses overlap.
	touched := m.touched
	for i, ctx := range contexts {
		h := uint64(ctx+uint32(i)+node*0x3d4d51cb) * 0x9e3779b97f4a7c15
		places[i], checks[i] = int(h>>40)&(len(m.table)-1), history(h>>32)|1
		touched += m.table[places[i]][0]
	}
	m.touched = touched
	for i, check := range &checks {
		place := places[i]
		place ^= rangecode.Int(m.table[place][0] != check)
		b := &m.table[place]
		if b[0] == check {
			known++
		} else {
			b = &m.table[place^rangecode.Int(m.table[place^1][1] <= b[1])]
			*b = bucket{check}
		}
		at[i] = b
	}
	return known
}

// nibble codes the four bits of b from bit low+3 down. node is a one followed
// by the bits coded so far, and is returned with four more.
func (m *Bytes) nibble(c *rangecode.Coder, s *byteSet, p *Prediction, node, low, b uint32) uint32 {
	var at [Orders]*bucket
	known := m.find(&p.Contexts, node, &at)
	direct, speed := &s.direct[int(p.Direct)&(m.directs-1)], rate(s.steps, 28)
	first, second := &s.guesses[0][p.Guesses[0].Trust%Trusts][known], &s.guesses[1][p.Guesses[1].Trust%Trusts][known]
	guess0, guess1 := p.Guesses[0].path(), p.Guesses[1].path()
	sets := s.weights[2*known:][:2]
	for i, shift := uint32(1), low+3; i < 16; shift-- {
		e0, e1 := expect(guess0>>(shift&7), node), expect(guess1>>(shift&7), node)
		w, g0, g1, d := &sets[e0>>1&1], &first[e0&3], &second[e1&3], &direct[byte(node)]
		s0, s1, s2, s3, s4, s5 := at[0][i], at[1][i], at[2][i], at[3][i], at[4][i], at[5][i]
		prob := squash(*d + *g0 + *g1 + w[0][s0] + w[1][s1] + w[2][s2] + w[3][s3] + w[4][s4] + w[5][s5])
		y := uint32(rangecode.Int(c.Code(uint32(prob), b>>(shift&7)&1 != 0))) & 1

		step := ((int32(y)<<16-prob)*speed + 1<<11) >> 12
		*d += 2 * step
		*g0 += step
		*g1 += step
		w[0][s0] += step
		w[1][s1] += step
		w[2][s2] += step
		w[3][s3] += step
		w[4][s4] += step
		w[5][s5] += step
		n := &next[y]
		at[0][i], at[1][i], at[2][i], at[3][i], at[4][i], at[5][i] = n[s0], n[s1], n[s2], n[s3], n[s4], n[s5]
		i, node = i<<1|y, node<<1|y
	}
	return node
}

// path is the last node that g leads to, or 0.
func (g Guess) path() uint32 {
	if g.Trust == 0 {
		return 0
	}
	return 256 | uint32(g.Byte)
}

// expect is 2 plus the bit that a guess expects, or 0 once it has gone wrong.
func expect(path, node uint32) uint32 {
	if path>>1 != node {
		return 0
	}
	return 2 | path&1
}
