package recipe

import (
	"math/bits"

	"github.com/sheaf/sheaf/internal/delta/codec"
	"github.com/sheaf/sheaf/internal/delta/dense/cm"
	"github.com/sheaf/sheaf/internal/format/lz"
	"github.com/sheaf/sheaf/internal/format/rangecode"
)

// A Coder encodes or decodes recipes, and checks every field as it goes.
type Coder struct {
	c       *rangecode.Coder
	version codec.Version
	paths   pathModel
	name    string
	bulk    int
	err     error

	last                              Kind
	kind                              [3][kinds][4]rangecode.Prob
	excerpts                          [kinds][2]rangecode.Number
	origin                            [kinds][2][4]rangecode.Prob
	family                            [2][8][8]rangecode.Prob
	parsed, source, scanned, windowed rangecode.Prob
	number                            [numbers]rangecode.Number
	near                              [nears]cm.Signed
}

// The contexts of plain numbers.
const (
	numberFrame = iota
	numberExcerpt
	numberHoles
	numberGap
	numberHole
	numberOffset                               // one for each origin
	numberRuns   = numberOffset + int(origins) // six, by the size of the node
	numbers      = numberRuns + 6
)

// The contexts of numbers that are close to another.
const (
	nearPacked = iota
	nearPlain
	nearRatio
	nearTokens
	nearParse
	nearRefs
	nearLen // one for each kind
	nears   = nearLen + int(kinds)
)

// NewCoder returns a Coder over c. Paths are spelled with text.
func NewCoder(c *rangecode.Coder, version codec.Version, text *cm.Text) *Coder {
	return &Coder{c: c, version: version, paths: pathModel{text: text}}
}

// Code codes the recipe of an entry's body. A decoder gives a node that has
// only its Size. name is the entry's, from which paths are predicted.
func (m *Coder) Code(n *Node, name string) error {
	m.name, m.bulk = name, 0
	m.node(n, nil, nil, 0)
	if m.err != nil || n.Streamed() {
		return m.err
	}
	n.Walk(func(n *Node) {
		m.within(n.Size, 1, MaxSize)
		for i := range n.Excerpts {
			m.within(n.Excerpts[i].Len, 1, MaxSize)
		}
	})
	return m.err
}

func (m *Coder) grow(bulk int) {
	if m.bulk += bulk; m.bulk > MaxBulk {
		m.fail("a recipe is too large")
	}
}

func (m *Coder) fail(format string, args ...any) {
	if m.err == nil {
		m.err = Damaged(format, args...)
	}
}

// upTo codes a number from 0 to most. After a failure it returns 0, so that
// the caller's loops end and its sizes stay small.
func (m *Coder) upTo(context int, v, most int64) int64 {
	return m.within(int64(m.c.Number(&m.number[context], uint64(v))), 0, most)
}

// about codes a number from 1 to most that is close to expected.
func (m *Coder) about(context int, v, expected, most int64) int64 {
	return m.within(expected+m.near[context].Code(m.c, v-expected), 1, most)
}

func (m *Coder) within(v, least, most int64) int64 {
	if v < least || v > most {
		m.fail("%d is not between %d and %d", v, least, most)
	}
	if m.err != nil {
		return 0
	}
	return v
}

// bound codes a result of [Round] by its step from that of expected.
func (m *Coder) bound(context, v int, expected int64) int {
	step := m.about(context, stepOf(int64(v)), stepOf(expected), stepOf(MaxSize))
	return int(valueOf(step))
}

// Round raises a count to one that is cheap to code, by at most an eighth.
func Round(count int) int { return int(valueOf(stepOf(int64(max(count, 1))))) }

func stepOf(v int64) int64 {
	shift := max(bits.Len64(uint64(v))-4, 0)
	return int64(shift)*8 + (v+1<<shift-1)>>shift
}

func valueOf(step int64) int64 {
	shift := max(step/8-1, 0)
	return (step - shift*8) << shift
}

// node codes n. scope holds the sizes of the excerpts at hand, and stream is the
// node whose plain bytes n is, if any.
func (m *Coder) node(n *Node, stream *Node, scope []int64, depth int) {
	if depth > MaxDepth {
		m.fail("a recipe is too deep")
	}
	if m.grow(partBulk); m.err != nil {
		return
	}
	plain := rangecode.Int(stream != nil)
	place := min(depth, 1) + plain
	n.Kind = Kind(m.within(int64(m.c.Tree(m.kind[place][m.last][:], int(n.Kind))), 0, int64(kinds)-1))
	if stream == nil {
		m.last = n.Kind
	}
	if n.Kind == Stream {
		m.stream(n, scope, depth)
		return
	}
	count := m.within(int64(m.c.Number(&m.excerpts[n.Kind][plain], uint64(len(n.Excerpts)))), 0, MaxExcerpts)
	if m.c.Decoding() {
		n.Excerpts = make([]Excerpt, count)
	}
	for i := range n.Excerpts {
		m.excerpt(&n.Excerpts[i], n, stream, scope, min(i, 1))
		scope = append(scope, n.Excerpts[i].Size())
	}
	if n.Kind == Copy {
		if count == 0 || scope[len(scope)-1] != n.Size {
			m.fail("a copy of the wrong size")
		}
		return
	}
	if count > 0 {
		n.Runs = int(m.upTo(numberRuns+min(bits.Len64(uint64(n.Size))/4, 5), int64(n.Runs), n.Size))
	}
	if m.version > 1 && count > 0 && n.Size >= LeastWindow && m.c.Bit(&m.windowed, n.Window != nil) {
		m.window(n)
	}
	holes := m.upTo(numberHoles, int64(len(n.Holes)), n.Size)
	for i, end := 0, int64(0); i < int(holes) && m.err == nil; i++ {
		if m.c.Decoding() {
			n.Holes = append(n.Holes, Hole{Node: &Node{}})
		}
		h := &n.Holes[i]
		h.Offset = end + m.upTo(numberGap, h.Offset-end, n.Size-end-1)
		h.Node.Size = 1 + m.upTo(numberHole, h.Node.Size-1, n.Size-h.Offset-1)
		m.node(h.Node, nil, scope, depth+1)
		end = h.Offset + h.Node.Size
	}
}

func (m *Coder) window(n *Node) {
	if m.c.Decoding() {
		n.Window = &Window{}
	}
	const sizeBits = 30
	w := n.Window
	w.Offset, w.OldSize = int64(m.c.Raw(sizeBits, uint64(w.Offset))), int64(m.c.Raw(sizeBits, uint64(w.OldSize)))
	w.Sum = uint32(m.c.Raw(32, uint64(w.Sum)))
	for _, x := range n.Excerpts {
		if x.Origin != Old || x.Path != n.Excerpts[0].Path || x.Family != lz.None || x.Offset+x.Len > w.OldSize {
			m.fail("a window that draws on more than one program")
		}
	}
}

func (m *Coder) stream(n *Node, scope []int64, depth int) {
	if m.c.Decoding() {
		n.Plain = &Node{}
	}
	if n.Family = m.codeFamily(0, lz.None, n.Family); n.Family == lz.None {
		m.fail("a stream of no family")
	}
	n.Plain.Size = m.about(nearRatio, n.Plain.Size, n.Size, MaxSize)
	n.Tokens = m.bound(nearParse, n.Tokens, n.Size)
	m.node(n.Plain, n, scope, depth+1)
}

func (m *Coder) codeFamily(ofExcerpt int, around, f lz.Family) lz.Family {
	if f = lz.Family(m.c.Tree(m.family[ofExcerpt][around][:], int(f))); f != lz.None && !f.Valid() {
		m.fail("unknown %v", f)
		return lz.None
	}
	return f
}

// maxOffset keeps sums of offsets and lengths from overflowing.
const maxOffset = 1 << 50

func (m *Coder) excerpt(v *Excerpt, n, stream *Node, scope []int64, later int) {
	c := m.c
	v.Origin = Origin(m.within(int64(c.Tree(m.origin[n.Kind][later][:], int(v.Origin))), 0, int64(origins)-1))
	room := int64(maxOffset)
	switch v.Origin {
	case Old:
		if v.Path = m.paths.code(c, v.Path, m.name); v.Path == "" {
			m.fail("a source without a path")
		}
		v.Sum = uint32(c.Raw(32, uint64(v.Sum)))
	case New:
		v.Index = int(m.upTo(numberFrame, int64(v.Index), MaxSize))
	default:
		if v.Index = int(m.upTo(numberExcerpt, int64(v.Index), int64(len(scope))-1)); m.err == nil {
			room = scope[v.Index]
		}
	}
	v.Offset = m.upTo(numberOffset+int(v.Origin), v.Offset, room)
	around, packed, tokens := lz.None, n.Size, n.Size
	if stream != nil {
		around, packed, tokens = stream.Family, stream.Size, int64(stream.Tokens)
	}
	if v.Family = m.codeFamily(1, around, v.Family); v.Family == lz.None {
		v.Len = m.about(nearLen+int(n.Kind), v.Len, n.Size, room-v.Offset)
	} else {
		v.Len = m.about(nearPacked, v.Len, packed, min(room-v.Offset, MaxSize))
		v.Plain = int(m.about(nearPlain, int64(v.Plain), n.Size, MaxSize))
		if stream != nil && c.Bit(&m.parsed, v.Tokens > 0) {
			v.Tokens = m.bound(nearTokens, v.Tokens, tokens)
		}
	}
	m.grow(partBulk + len(v.Path))
	if n.Kind == Patch {
		if v.Source = c.Bit(&m.source, v.Source); v.Source && c.Bit(&m.scanned, v.Refs > 0) {
			v.Refs = m.bound(nearRefs, v.Refs, v.Size())
		}
	}
}
