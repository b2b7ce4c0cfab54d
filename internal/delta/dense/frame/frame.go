// Package frame owns the unit of a dense payload that is coded on its own: a
// stretch of a layer as a series of entries, each some framing and the recipe
// of a body. It carries recipes out, by the same code in both directions.
package frame

import (
	"io"

	"github.com/sheaf/sheaf/internal/delta/codec"
	"github.com/sheaf/sheaf/internal/delta/dense/cm"
	"github.com/sheaf/sheaf/internal/delta/dense/patch"
	"github.com/sheaf/sheaf/internal/delta/dense/recipe"
	"github.com/sheaf/sheaf/internal/format/lz/predict"
	"github.com/sheaf/sheaf/internal/memory"
)

// A Section is one of a frame's streams.
type Section int

// The sections, in the order in which they are stored.
const (
	Headers Section = iota
	Recipes
	Runs
	References
	Differences
	NewData
	Parses
	Sections
)

// A Kind is a group of sections, as accounts name it.
type Kind int

// The kinds.
const (
	KindPlainDiff Kind = iota
	KindNewData
	KindParse
	KindHeaders
	Kinds
)

func (k Kind) String() string {
	return [Kinds]string{"plain diff", "new data", "parse", "headers"}[k]
}

// Kind returns the kind that s counts towards.
func (s Section) Kind() Kind {
	return [Sections]Kind{KindHeaders, KindHeaders, KindPlainDiff, KindPlainDiff, KindPlainDiff, KindNewData, KindParse}[s]
}

const (
	// MaxFraming is the most framing in one entry.
	MaxFraming = 64 << 10
	// MinSize is the least size of a frame that is not a layer's last. It keeps
	// the time for setting up models in proportion to the output.
	MinSize = 16 << 10
)

// An Entry is some framing and the body after it. It may lack either.
type Entry struct {
	Framing int
	Body    *recipe.Node
}

// Size is the number of bytes that e rebuilds.
func (e Entry) Size() int64 {
	if e.Body == nil {
		return int64(e.Framing)
	}
	return int64(e.Framing) + e.Body.Size
}

// Params are what both sides know of a frame before it is coded.
type Params struct {
	// Version is that of the payload, and selects the models.
	Version      codec.Version
	Offset, Size int64 // in the layer
	// Scale sizes the models of plain bytes, and ParseScale that of parses.
	Scale, ParseScale int
	// Room is the most memory that any of its recipes needs.
	Room int64
}

// The range of ParseScale.
const (
	MinParseScale = 16
	MaxParseScale = 25
)

func (p Params) textScale() int { return min(p.Scale-1, 20) }

// Memory is the most that decoding the frame holds, its sections aside.
func (p Params) Memory() int64 {
	text := int64(2)<<p.textScale() + cm.SetMemory(p.textScale())
	return p.Room + patch.Memory(p.Version, p.Scale) + predict.Memory(1<<p.ParseScale) + text + copyBuffer + 1<<18
}

// Inputs are where excerpts are loaded from.
type Inputs struct {
	Files codec.Files
	// Frames are the output of the frame itself, and then of those it needs.
	Frames []io.ReaderAt
	// Arena, which may be nil, provides every buffer that counts towards Room.
	Arena *memory.Arena
}

func (p Params) newPredictor() *predict.Model {
	return predict.New(predict.Version(p.Version), 1<<p.ParseScale)
}
