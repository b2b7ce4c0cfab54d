package lz

import (
	"errors"
	"fmt"

	"github.com/sheaf/sheaf/internal/memory"
)

// Limits of every stream, whatever the caller allows.
const (
	MaxPlain   = 1 << 30
	MaxFraming = 4 << 20
)

var (
	// ErrInvalid means that a stream is damaged or uses a feature that cannot
	// be rewritten exactly, or that a parse and framing describe no stream.
	ErrInvalid = errors.New("invalid or unsupported stream")
	// ErrLimit means that a stream is larger than the caller allowed.
	ErrLimit = errors.New("stream exceeds its size limit")
)

// Invalid returns an [ErrInvalid] with a cause.
func Invalid(format string, args ...any) error {
	return fmt.Errorf("%w: %s", ErrInvalid, fmt.Sprintf(format, args...))
}

// Options bound the opening of a stream. Sizes are checked before allocating.
type Options struct {
	// MaxPlain bounds the plain bytes.
	MaxPlain int
	// MaxTokens bounds the tokens. Zero leaves them bounded by MaxPlain alone.
	MaxTokens int
	// Reserve allocates MaxPlain and MaxTokens at once. A caller that knows
	// the sizes saves the copying, and half the peak memory, of growing.
	Reserve bool
	// PlainOnly leaves Tokens and Framing empty, which is faster and smaller.
	PlainOnly bool
	// Arena provides what Reserve allocates, and becomes the stream's.
	Arena *memory.Arena
}
