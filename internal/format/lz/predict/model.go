// Package predict owns the coding of a stream's parse and framing for a
// receiver that already has the stream's plain bytes.
package predict

import (
	"context"
	"errors"

	"github.com/sheaf/sheaf/internal/format/lz"
)

// Span says that the Len plain bytes at New resemble those at OldPos in Old.
// They need not be equal. Spans are given in order of New and do not overlap.
// Old may be of any family and must have its Plain, Tokens and Framing.
type Span struct {
	New, Len int
	Old      *lz.Stream
	OldPos   int
}

// Model is the adaptive state. It carries over from stream to stream, so a
// decoding Model must see the same streams, with the same spans and in the same
// order, as the encoding one. It is not safe for concurrent use, and is of no
// further use after an error.
type Model struct{ tables int }

// New returns a fresh Model whose match finder may use tables bytes. Both
// sides must give the same number.
func New(tables int) *Model { return &Model{tables: tables} }

// DefaultTables is a good argument for [New] where memory is not short.
const DefaultTables = 24 << 20

// Memory is the most that a Model from New(tables) holds, streams aside.
func Memory(tables int) int64 { return int64(tables) + 4<<20 }

// Encode codes the family, tokens and framing of s.
func (m *Model) Encode(ctx context.Context, s *lz.Stream, spans []Span) ([]byte, error) {
	return nil, errors.ErrUnsupported
}

// Decode reverses Encode. It refuses a parse of more than maxTokens tokens.
func (m *Model) Decode(ctx context.Context, data, plain []byte, spans []Span, maxTokens int) (*lz.Stream, error) {
	return nil, errors.ErrUnsupported
}
