package lz

import (
	"encoding/binary"

	"github.com/sheaf/sheaf/internal/memory"
)

// Builder collects a [Stream] while a family decodes it, within [Options].
type Builder struct {
	Stream
	// Floor is the first position that a match may copy from.
	Floor int
	opts  Options
}

// slack is spare capacity that lets short matches be copied in one move.
const slack = 16

// NewBuilder starts a stream of the family f.
func NewBuilder(f Family, opts Options) *Builder {
	opts.MaxPlain = min(max(opts.MaxPlain, 0), MaxPlain)
	b := &Builder{Stream: Stream{Family: f, Arena: opts.Arena}, opts: opts}
	if opts.Reserve {
		b.Plain = memory.Make[byte](b.Arena, opts.MaxPlain+slack)[:0]
	}
	if opts.Reserve && !opts.PlainOnly {
		b.Tokens = memory.Make[Token](b.Arena, min(max(opts.MaxTokens, 0), opts.MaxPlain))[:0]
	}
	if opts.MaxTokens <= 0 {
		b.opts.MaxTokens = opts.MaxPlain
	}
	return b
}

// PlainOnly reports whether tokens and framing will be dropped.
func (b *Builder) PlainOnly() bool { return b.opts.PlainOnly }

// Room makes sure that n more plain bytes can be appended without allocating.
func (b *Builder) Room(n int) error {
	if n > cap(b.Plain)-slack-len(b.Plain) {
		return b.grow(n)
	}
	return nil
}

func (b *Builder) grow(n int) error {
	if n > b.opts.MaxPlain-len(b.Plain) {
		return ErrLimit
	}
	size := min(max(len(b.Plain)+n, 2*len(b.Plain), 4096), b.opts.MaxPlain)
	b.Plain = append(make([]byte, 0, size+slack), b.Plain...)
	return nil
}

// Literals appends bytes that no match covers.
func (b *Builder) Literals(p []byte) error {
	if err := b.Room(len(p)); err != nil {
		return err
	}
	b.Plain = append(b.Plain, p...)
	return nil
}

// Match appends a match and its bytes.
func (b *Builder) Match(length, dist, alt int) error {
	pos := len(b.Plain)
	if dist <= 0 || dist > pos-b.Floor || length > MaxLen {
		return Invalid("impossible match at byte %d", pos)
	}
	if err := b.Room(length); err != nil {
		return err
	}
	if t := NewToken(pos, length, dist, alt); len(b.Tokens) < cap(b.Tokens) {
		b.Tokens = append(b.Tokens, t)
	} else if err := b.Note(t); err != nil {
		return err
	}
	b.Plain = b.Plain[:pos+length]
	p, from := b.Plain, pos-dist
	if length <= slack && dist >= length {
		*(*[slack]byte)(p[pos : pos+slack]) = [slack]byte(p[from : from+slack])
		return nil
	}
	for pos < len(p) {
		pos += copy(p[pos:], p[from:pos])
	}
	return nil
}

// Note appends a match whose bytes the caller sees to.
func (b *Builder) Note(t Token) error {
	if b.opts.PlainOnly {
		return nil
	}
	if len(b.Tokens) == cap(b.Tokens) {
		if err := b.growTokens(); err != nil {
			return err
		}
	}
	b.Tokens = append(b.Tokens, t)
	return nil
}

func (b *Builder) growTokens() error {
	if len(b.Tokens) >= b.opts.MaxTokens {
		return ErrLimit
	}
	size := min(max(2*len(b.Tokens), 256), b.opts.MaxTokens)
	b.Tokens = append(make([]Token, 0, size), b.Tokens...)
	return nil
}

// Frame appends bytes to the framing.
func (b *Builder) Frame(p ...byte) {
	// Past the limit Finish fails anyway, so the framing need not grow.
	if !b.opts.PlainOnly && len(b.Framing) <= MaxFraming {
		b.Framing = append(b.Framing, p...)
	}
}

// FrameInt appends an unsigned varint to the framing.
func (b *Builder) FrameInt(v int) {
	var buf [binary.MaxVarintLen64]byte
	b.Frame(binary.AppendUvarint(buf[:0], uint64(v))...)
}

// FrameBytes appends p and, before it, its length to the framing.
func (b *Builder) FrameBytes(p []byte) {
	b.FrameInt(len(p))
	b.Frame(p...)
}

// Finish returns the stream, without the spare capacity that growing left.
func (b *Builder) Finish() (*Stream, error) {
	if len(b.Framing) > MaxFraming {
		return nil, ErrLimit
	}
	s := b.Stream
	if s.Arena == nil {
		s.Plain, s.Tokens = trim(s.Plain), trim(s.Tokens)
	}
	return &s, nil
}

func trim[T any](s []T) []T {
	if cap(s)-len(s) <= slack+len(s)/8 {
		return s
	}
	return append(make([]T, 0, len(s)), s...)
}
