// Package recipe owns the description of how a stretch of a layer is rebuilt:
// which old bytes to load and unpack, and how patches and compressed streams
// nest. It knows what a recipe costs in memory and work before any is done.
//
// A recipe names streams by offset, so a decoder knows no container format and
// a better encoder needs no new one.
package recipe

import (
	"errors"
	"fmt"
	"slices"

	"github.com/sheaf/sheaf/internal/delta/dense/patch"
	"github.com/sheaf/sheaf/internal/format/lz"
)

// Limits of one recipe.
const (
	MaxSize     = 1 << 30 // of anything that is held in memory
	MaxDepth    = 12      // of nodes
	MaxBulk     = 8 << 20
	MaxExcerpts = 32 // of one node
	MaxPath     = 4096
)

// ErrDamaged means that a payload describes no layer.
var ErrDamaged = errors.New("the dense payload is damaged")

// Damaged returns an [ErrDamaged] with a cause.
func Damaged(format string, args ...any) error {
	return fmt.Errorf("%w: %s", ErrDamaged, fmt.Sprintf(format, args...))
}

// An Origin says where the bytes of an excerpt lie.
type Origin uint8

// The origins.
const (
	Old   Origin = iota // in a file of the old image
	New                 // in the output of a frame
	Outer               // in an earlier excerpt of this node or of one around it
	origins
)

// An Excerpt is bytes that a node has at hand: a range, perhaps unpacked.
type Excerpt struct {
	Origin Origin
	Path   string // for Old
	// Index is, for Outer, a position among the excerpts at hand, and for New, 0
	// for this frame or else one more than a position among those it needs.
	Index       int
	Offset, Len int64
	Sum         uint32 // CRC-32C of the range, for Old

	// Family, if set, says that the range is a stream and the excerpt its plain
	// bytes, of which there are Plain. Tokens is zero if its parse is not
	// needed, and otherwise at least their number.
	Family        lz.Family
	Plain, Tokens int

	// Source says that the node's patch draws on the excerpt, and Refs how many of
	// its references are predicted.
	Source bool
	Refs   int
}

// Size is the number of bytes in the excerpt.
func (v *Excerpt) Size() int64 {
	if v.Family != lz.None {
		return int64(v.Plain)
	}
	return v.Len
}

// A Kind is a way to rebuild bytes.
type Kind uint8

// The kinds.
const (
	Copy   Kind = iota // the last excerpt
	Patch              // the holes, and a patch around them
	Stream             // a compressed stream, from its plain bytes and its parse
	kinds
)

// A Node rebuilds Size bytes.
type Node struct {
	Kind     Kind
	Size     int64
	Excerpts []Excerpt

	Holes     []Hole
	Runs      int
	Alignment patch.Alignment // only the encoder has it
	Window    *Window         // from version 2 on

	Family lz.Family
	Tokens int // at least their number
	Plain  *Node
}

// A Window says that a patch rebuilds a part of a program that is too large to
// hold, and that all its excerpts are parts of one old file. Their references are
// then found with that file's section table.
type Window struct {
	Offset  int64 // of the patch in the new program
	OldSize int64
	Sum     uint32 // of the old file's outline
}

// LeastWindow is the size of the smallest patch that may be a window.
const LeastWindow = 1 << 18

// A Hole is a part of a patch that another node fills.
type Hole struct {
	Offset int64
	Node   *Node
}

// Streamed reports whether n, if it is an entry's outermost node, is copied
// straight through and so may be of any size.
func (n *Node) Streamed() bool {
	return n.Kind == Copy && len(n.Excerpts) == 1 && n.Excerpts[0].Family == lz.None && n.Excerpts[0].Origin != Outer
}

// Guided reports whether the stream n has an old parse to follow. Without one, its
// matches have to be searched for.
func (n *Node) Guided() bool {
	return slices.ContainsFunc(n.Plain.Excerpts, func(v Excerpt) bool { return v.Tokens > 0 })
}

// Walk calls visit for n and every node within it.
func (n *Node) Walk(visit func(*Node)) {
	visit(n)
	for _, h := range n.Holes {
		h.Node.Walk(visit)
	}
	if n.Plain != nil {
		n.Plain.Walk(visit)
	}
}
