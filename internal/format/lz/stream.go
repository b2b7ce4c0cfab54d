// Package lz owns the form that all compressed streams share once they are
// taken apart: plain bytes, a parse and framing. These three determine the
// compressed bytes exactly, whichever program wrote them.
//
// The packages deflate, xz, zstd and lz4 convert between that form and their
// family's bytes, package family chooses among them, and package predict sends
// a parse and framing cheaply to someone who has the plain bytes.
// docs/formats/lz-parse.md is the specification.
package lz

import (
	"fmt"

	"github.com/sheaf/sheaf/internal/memory"
)

// Family names a compressed format. The values are part of the delta format.
type Family uint8

// The families. A stream is one gzip member, one xz stream or one frame.
const (
	None    Family = iota
	Deflate        // raw, as in zip
	Gzip
	XZ
	Zstd
	LZ4 // frame or legacy
)

// Valid reports whether f names a format.
func (f Family) Valid() bool { return f > None && f <= LZ4 }

func (f Family) String() string {
	if !f.Valid() {
		return fmt.Sprintf("family %d", uint8(f))
	}
	return [...]string{Deflate: "deflate", Gzip: "gzip", XZ: "xz", Zstd: "zstd", LZ4: "lz4"}[f]
}

// Stream is a compressed stream taken apart.
type Stream struct {
	Family Family
	// Plain is what a decompressor would print.
	Plain []byte
	// Tokens are the matches, in order. The bytes between them are literals.
	Tokens []Token
	// Framing is whatever else the family's writer cannot derive: headers,
	// block boundaries and corrections to entropy tables.
	Framing []byte
	// Arena, which may be nil, provides the buffers that grow with the stream.
	Arena *memory.Arena
}

// Memory is the number of bytes that s holds.
func (s *Stream) Memory() int64 { return Memory(cap(s.Plain), cap(s.Tokens)) + int64(cap(s.Framing)) }

// Memory is the number of bytes that a stream of these sizes holds, framing aside.
func Memory(plain, tokens int) int64 { return int64(plain) + tokenSize*int64(tokens) }

// Token is one match: the Len bytes at Pos repeat those Dist bytes earlier.
type Token struct {
	Pos, Dist uint32
	lenAlt    uint32
}

const (
	tokenSize = 12
	// MaxLen is the longest match.
	MaxLen = 1<<24 - 1
	// MaxAlt is the highest value of [Token.Alt].
	MaxAlt = 7
)

// NewToken returns a token. length is at most [MaxLen] and alt at most [MaxAlt].
func NewToken(pos, length, dist, alt int) Token {
	return Token{Pos: uint32(pos), Dist: uint32(dist), lenAlt: uint32(length | alt<<24)}
}

// Len is the length of the match.
func (t Token) Len() int { return int(t.lenAlt & MaxLen) }

// End is the position after the match.
func (t Token) End() int { return int(t.Pos) + t.Len() }

// Alt tells apart the ways in which a family can spell the same match, such as
// by a repeat code or by its distance. It is 0 for the usual one.
func (t Token) Alt() int { return int(t.lenAlt >> 24) }

// Check reports whether s is of the given family and its tokens are in order
// and inside its plain bytes. Writers call it before they trust any position.
// It does not compare bytes: a false match gives a stream with other contents,
// which the digest of the file then reveals.
func (s *Stream) Check(f Family) error {
	if s.Family != f || len(s.Plain) > MaxPlain {
		return Invalid("not a %v stream", f)
	}
	end := 0
	for _, t := range s.Tokens {
		if int(t.Pos) < end || t.Len() == 0 || t.Dist == 0 || t.Dist > t.Pos {
			return Invalid("impossible match at byte %d", t.Pos)
		}
		end = t.End()
	}
	if end > len(s.Plain) {
		return Invalid("match past the end")
	}
	return nil
}
