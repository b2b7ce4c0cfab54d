package catalog

import (
	"bytes"
	"context"
	"crypto/sha256"
	"encoding/binary"
	"errors"
	"path"
	"strings"

	"github.com/sheaf/sheaf/internal/delta/dense/frame"
	"github.com/sheaf/sheaf/internal/delta/similar"
	"github.com/sheaf/sheaf/internal/format/cpio"
	"github.com/sheaf/sheaf/internal/format/lz"
	"github.com/sheaf/sheaf/internal/format/lz/family"
)

// Limits of what is opened. Whatever exceeds them goes as ordinary bytes.
const (
	// MaxDepth is how many compressed streams may lie within each other.
	MaxDepth = 4
	// maxExpansion bounds the plain bytes of a file, all levels together, by its size.
	maxExpansion = 64
	maxUnits     = 12000 // in one file
	// Smaller members are not worth a recipe.
	minMember = 64
)

// An opener takes one file apart.
type opener struct {
	ctx context.Context
	// prove says that a stream counts only if rewriting it gives its bytes.
	prove    bool
	maxPlain int   // of one stream
	plain    int64 // bytes that may still be unpacked
	units    int
	attempts int // at what only looks like a stream
}

func describe(u *Unit, data []byte) {
	u.Size, u.Hash, u.Sum, u.sketch = int64(len(data)), sha256.Sum256(data), frame.Sum(0, data), similar.SketchOf(data)
}

// open finds what u holds. Streams are found by their magic at any offset,
// which covers kernels, UKIs and initrds without knowing their layout.
func (o *opener) open(u *Unit, data []byte, depth int, archived bool) {
	for at := 0; at+minMember <= len(data) && o.units < maxUnits && o.attempts > 0; at++ {
		if !starts[binary.LittleEndian.Uint16(data[at:])] {
			continue
		}
		if o.ctx.Err() != nil {
			return
		}
		n, rest := 0, data[at:]
		switch f := family.Sniff(rest); {
		case f != lz.None:
			n = o.stream(u, data, at, f, nil, depth)
		case cpio.Is(rest) && at%4 == 0 && !archived:
			n = o.cpio(u, data, at, depth)
		case bytes.HasPrefix(rest, []byte(zipMagic)):
			n = o.zipMember(u, data, at, depth)
		}
		at += max(n-1, 0)
	}
}

const zipMagic = "PK\x03\x04"

// starts holds the first two bytes of every magic.
var starts = func() (t [1 << 16]bool) {
	for _, magic := range []string{"\x1f\x8b", "\xfd7", "\x28\xb5", "\x04\x22", "\x02\x21", "07", zipMagic} {
		t[binary.LittleEndian.Uint16([]byte(magic))] = true
	}
	return t
}()

func (o *opener) member(u *Unit, data []byte, at, size int, names []string) *Unit {
	m := &Unit{File: u.File, Parent: u, Offset: int64(at), Names: names}
	describe(m, data[at:at+size])
	u.Members = append(u.Members, m)
	o.units++
	return m
}

// stream opens the stream at an offset in u, and returns its size or 0.
func (o *opener) stream(u *Unit, data []byte, at int, f lz.Family, names []string, depth int) int {
	if depth == MaxDepth {
		return 0
	}
	limit := int(min(int64(o.maxPlain), o.plain))
	s, n, err := family.Open(f, data[at:], lz.Options{MaxPlain: limit, MaxTokens: o.maxPlain / 12})
	if errors.Is(err, lz.ErrLimit) {
		u.Closed, o.attempts = u.Closed || limit == o.maxPlain, o.attempts-8
	}
	if err != nil {
		o.attempts--
		return 0
	}
	if o.plain -= int64(len(s.Plain)); n < minMember || len(s.Plain) == 0 || o.prove && !rewrites(s, data[at:at+n]) {
		return n
	}
	if n < len(data) {
		if names == nil {
			names = mapNames(u.Names, func(name string) string { return name + "!" })
		}
		u = o.member(u, data, at, n, names)
	}
	u.Family, u.Tokens = f, len(s.Tokens)
	u.Plain = &Unit{File: u.File, Parent: u, Names: mapNames(u.Names, plainName)}
	plain := s.Plain
	describe(u.Plain, plain)
	o.open(u.Plain, plain, depth+1, false)
	return n
}

func rewrites(s *lz.Stream, want []byte) bool {
	got, err := family.Write(s, len(want))
	return err == nil && bytes.Equal(got, want)
}

func mapNames(names []string, f func(string) string) []string {
	mapped := make([]string, len(names))
	for i, name := range names {
		mapped[i] = f(name)
	}
	return mapped
}

// plainName makes x.ko the namesake of what x.ko.xz and x.ko.zst hold.
func plainName(name string) string {
	switch ext := path.Ext(name); ext {
	case ".gz", ".xz", ".zst", ".lz4":
		return strings.TrimSuffix(name, ext)
	}
	return name
}

// cpio lists the archives at an offset in u, and returns their size.
func (o *opener) cpio(u *Unit, data []byte, at, depth int) int {
	// A damaged archive is listed as far as it goes.
	members, end, _ := cpio.Read(data[at:])
	for _, m := range members {
		if m.Size >= minMember && o.units < maxUnits {
			body := data[at+m.Offset:][:m.Size]
			o.open(o.member(u, data, at+m.Offset, m.Size, []string{memberName(m.Name)}), body, depth, true)
		}
	}
	return end
}

// zipMember opens the member whose local header is at an offset in u, and
// returns how far it reaches. Stored members are searched like any other bytes.
func (o *opener) zipMember(u *Unit, data []byte, at, depth int) int {
	const headerSize, deflated = 30, 8
	field := func(offset int) int { return int(binary.LittleEndian.Uint16(data[at+offset:])) }
	nameEnd := at + headerSize + field(26)
	start := nameEnd + field(28)
	if field(8) != deflated || start >= len(data) {
		return 0
	}
	n := o.stream(u, data, start, lz.Deflate, []string{memberName(string(data[at+headerSize : nameEnd]))}, depth)
	if n == 0 {
		return 0
	}
	return start + n - at
}

func memberName(name string) string { return path.Clean("/" + name)[1:] }
