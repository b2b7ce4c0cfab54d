package gvariant

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"slices"
)

// A container ends with the end offsets of its variable-sized children. Their
// width is not stored: it follows from the size of the whole container.

var errFraming = errors.New("framing offsets do not fit the data")

func offsetWidth(size int) int {
	switch {
	case size <= 0xff:
		return 1
	case size <= 0xffff:
		return 2
	case size <= 0xffffffff:
		return 4
	}
	return 8
}

// narrowest returns the least width at which n offsets can follow body bytes.
func narrowest(body, n int) int {
	width := 1
	for offsetWidth(body+n*width) > width {
		width *= 2
	}
	return width
}

func littleEndian(b []byte) uint64 {
	var n uint64
	for i, c := range b {
		n |= uint64(c) << (8 * i)
	}
	return n
}

func appendLittleEndian(b []byte, n uint64, width int) []byte {
	for i := range width {
		b = append(b, byte(n>>(8*i)))
	}
	return b
}

// span is the place of a child in its container.
type span struct{ start, end int }

// framedMembers counts the members of a record whose end is stored.
func (t *Type) framedMembers() int {
	n := 0
	for i, m := range t.members {
		if m.size == 0 && i < len(t.members)-1 {
			n++
		}
	}
	return n
}

// recordSpans lays out a tuple or entry of the given size. tail is its last
// bytes, at least all of its offsets.
func (t *Type) recordSpans(size int, tail []byte) ([]span, error) {
	width, framed := offsetWidth(size), t.framedMembers()
	body := size - framed*width
	if body < 0 || framed > 0 && narrowest(body, framed) != width {
		return nil, errFraming
	}
	spans := make([]span, len(t.members))
	end := 0
	for i, m := range t.members {
		start := alignUp(end, m.align)
		switch {
		case m.size > 0:
			end = start + m.size
		case i == len(t.members)-1:
			end = body
		default:
			end = int(littleEndian(tail[len(tail)-width:]))
			tail = tail[:len(tail)-width]
		}
		if end < start || end > body {
			return nil, errFraming
		}
		spans[i] = span{start, end}
	}
	if t.size == 0 && end != body {
		return nil, errFraming
	}
	return spans, nil
}

// arrayOffsets returns the offsets of a non-empty array of variable-sized
// elements, and their width.
func arrayOffsets(data []byte) (offsets []byte, width int, err error) {
	width = offsetWidth(len(data))
	body := littleEndian(data[len(data)-width:])
	if body >= uint64(len(data)) {
		return nil, 0, errFraming
	}
	offsets = data[body:]
	if len(offsets)%width != 0 || narrowest(int(body), len(offsets)/width) != width {
		return nil, 0, errFraming
	}
	return offsets, width, nil
}

func elementSpan(offsets []byte, width, align, i int) span {
	s := span{end: int(littleEndian(offsets[i*width:][:width]))}
	if i > 0 {
		s.start = alignUp(int(littleEndian(offsets[(i-1)*width:][:width])), align)
	}
	return s
}

// Sections splits a serialised tuple that is too large for memory into its
// members. It checks the tuple's own framing, and nothing inside the members.
func Sections(t *Type, r io.ReaderAt, size int64) ([]*io.SectionReader, error) {
	tail := make([]byte, min(size, int64(8*t.framedMembers())))
	if _, err := io.ReadFull(io.NewSectionReader(r, size-int64(len(tail)), int64(len(tail))), tail); err != nil {
		return nil, err
	}
	spans, err := t.recordSpans(int(size), tail)
	if err != nil {
		return nil, fmt.Errorf("malformed GVariant %s: %w", t, err)
	}
	sections := make([]*io.SectionReader, len(spans))
	for i, s := range spans {
		sections[i] = io.NewSectionReader(r, int64(s.start), int64(s.end-s.start))
	}
	return sections, nil
}

// Join is the reverse of Sections, for a tuple whose size is not fixed. It
// returns the serialised tuple and its size.
func Join(t *Type, members ...*io.SectionReader) (io.Reader, int64) {
	var parts []io.Reader
	var ends []int
	size := 0
	for i, m := range t.members {
		start := alignUp(size, m.align)
		parts = append(parts, bytes.NewReader(make([]byte, start-size)), members[i])
		if size = start + int(members[i].Size()); m.size == 0 {
			ends = append(ends, size)
		}
	}
	var offsets []byte
	for _, end := range slices.Backward(ends[:t.framedMembers()]) {
		offsets = appendLittleEndian(offsets, uint64(end), narrowest(size, t.framedMembers()))
	}
	return io.MultiReader(append(parts, bytes.NewReader(offsets))...), int64(size + len(offsets))
}
