package refs

import (
	"errors"
	"hash/crc32"
	"io"
	"slices"

	"github.com/sheaf/sheaf/internal/memory"
)

// An Outline is the section table of a program that is too large to hold. With
// it, the references of any part of the program can be found.
type Outline struct {
	// Sum is the CRC-32C of all that was read.
	Sum     uint32
	scanner scanner
}

// Limits of an outline, which keep reading one cheap.
const (
	mostOutlined = 256 // sections
	mostNames    = 16 << 10
	// OutlineSize is the most bytes that are read for one.
	OutlineSize = headerSize + mostOutlined*headerSize + mostNames
)

var castagnoli = crc32.MakeTable(crc32.Castagnoli)

// ReadOutline reads the outline of a file of the given size, which is at most
// [MaxSize]. A file that is no linked 64-bit ELF program has an empty one.
func ReadOutline(r io.ReaderAt, size int) (*Outline, error) {
	o := &Outline{scanner: scanner{bases: map[[2]int]uint16{}}}
	s := &o.scanner
	s.Origins = []uint32{0}
	var err error
	read := func(offset, n int) []byte {
		p := make([]byte, n)
		// A file that is cut short reads as zeros, and so gets another sum.
		if _, readErr := r.ReadAt(p, int64(offset)); readErr != nil && !errors.Is(readErr, io.EOF) {
			err = readErr
		}
		o.Sum = crc32.Update(o.Sum, castagnoli, p)
		return p
	}
	count, namesAt, ok := s.readHeader(read(0, min(headerSize, size)), size)
	if !ok || s.object || count > mostOutlined {
		return o, err
	}
	table := read(s.table, count*headerSize)
	s.readTable(table, size)
	if names := &s.sections[namesAt]; names.stored {
		s.nameSections(table, read(names.offset, int(min(names.size, mostNames))))
	}
	return o, err
}

// Empty reports whether o will find no references.
func (o *Outline) Empty() bool { return len(o.scanner.mapped) == 0 }

// Scan is [Scan] for data that starts at an offset in the program. Positions and
// regions count from there, and keys from the start of the program. All the parts
// number their bases together, so a later layout has the origins of the earlier.
func (o *Outline) Scan(arena *memory.Arena, data []byte, offset, expect, limit int) *Layout {
	s := &o.scanner
	s.data, s.limit, s.end = data, limit, 0
	s.Refs, s.Regions, s.partial = memory.Make[Ref](arena, expect)[:0], nil, true
	var parts []*section
	for _, sec := range s.sections {
		// A section that is cut goes on at a whole record.
		skip := (max(offset-sec.offset, 0) + recordSize - 1) / recordSize * recordSize
		start, end := sec.offset+skip-offset, min(sec.offset+int(sec.size)-offset, len(data))
		if !sec.stored || start >= end {
			continue
		}
		if skip > 0 && sec.name != ".rodata" || sec.name == ".BTF" {
			sec.name = "" // what is known by name is read from its start
		}
		sec.addr, sec.offset, sec.data = sec.addr+uint64(skip), start, data[start:end]
		parts = append(parts, &sec)
	}
	s.scanSections(parts)
	layout := s.Layout
	layout.Origins = slices.Clone(layout.Origins)
	s.data, s.Refs = nil, nil
	return &layout
}
