// Package refs owns the finding of references in programs: the 32-bit words
// that change only because something else moved. They are branch displacements,
// pointers, relocation and symbol entries, and BTF type ids and string offsets.
//
// Both sides of a delta scan the old file, so [Scan] is part of the format. It
// is a guess and needs no trust: a word wrongly taken for a reference costs a
// little size, and a file that is not understood simply has none.
package refs

import (
	"encoding/binary"
	"math"
	"slices"

	"github.com/sheaf/sheaf/internal/memory"
)

// A Kind says how a word follows its target.
type Kind uint8

// The kinds before BaseName have an offset in the file as their key.
const (
	Call     Kind = iota // x86 call or jmp displacement
	Jump                 // x86 conditional jump displacement
	Operand              // x86 RIP-relative displacement
	Relative             // a distance from the word itself, in data
	Pointer              // the low half of an address
	Place                // where a relocation applies
	Addend
	Value    // a symbol's value
	Symbol   // a symbol's index
	Name     // an offset in a string table
	Offset   // an offset from some other base
	Branch   // arm64 B or BL
	Page     // arm64 ADRP
	PageByte // arm64 ADD, LDR or STR with the rest of an ADRP's address
	BaseName // a BTF string of the kernel, named from a module
	BaseType // a BTF type of the kernel, named from a module
	Type     // a BTF type of this file
	Checksum // a symbol version
	Rank     // a symbol's place in the kernel's table, in three big-endian bytes
	Step     // a member of a growing series, with no known target
	Kinds
)

// Placed reports whether the key of k is an offset in the file.
func (k Kind) Placed() bool { return k < BaseName }

// Width is the size of a word.
const Width = 4

// A Ref is a word at Pos that depends on the thing at Key.
type Ref struct {
	Pos, Key uint32
	// Base is shared by references whose words are counted from one origin.
	Base uint16
	Kind Kind
}

// Size is the number of bytes that r takes.
func (r Ref) Size() int {
	if r.Kind == Rank {
		return rankSize
	}
	return Width
}

// Get returns the word of r from the start of b.
func (r Ref) Get(b []byte) uint32 {
	if r.Kind == Rank {
		return rank(b, 0)
	}
	return word(b, 0)
}

// Put stores the word of r at the start of b.
func (r Ref) Put(b []byte, w uint32) {
	if r.Kind == Rank {
		b[0], b[1], b[2] = byte(w>>16), byte(w>>8), byte(w)
	} else {
		binary.LittleEndian.PutUint32(b, w)
	}
}

// RefMemory is the size of a [Ref].
const RefMemory = 12

// A Class is a kind of content. The values are part of the delta format.
type Class uint8

// The classes.
const (
	Data Class = iota
	Text
	X86
	ARM64
	Relocations // 24-byte records
	Symbols     // 24-byte records
	Words       // 4-byte records
	Noise       // not compressible
	Classes
)

// A Region is a stretch of one class. Records begin at Start.
type Region struct {
	Start, End int
	Class      Class
}

// A Layout is what [Scan] found. Refs and Regions are in order and disjoint.
type Layout struct {
	Refs    []Ref
	Regions []Region
	// Origins holds, for each base, the file offset that it counts from, or 0
	// for addresses.
	Origins []uint32
	// Extent exceeds every key that is an offset. Sections that take no room
	// in the file have offsets past its end.
	Extent uint32

	partial bool // it is of a part of a program, so keys lead outside the data
}

// ScanAll is [Scan] for an encoder, which does not know how many there are.
func ScanAll(data []byte) *Layout { return Scan(nil, data, len(data)/16, math.MaxInt) }

// MaxSize is the largest file that is scanned.
const MaxSize = 1 << 30

// Scan finds the references of a little-endian 64-bit ELF file or an arm64
// kernel, at most limit. Room for expect of them comes from arena at once. The
// time is linear in the size.
func Scan(arena *memory.Arena, data []byte, expect, limit int) *Layout {
	s := &scanner{data: data, limit: limit, bases: map[[2]int]uint16{}}
	s.Origins = []uint32{0}
	if len(data) > MaxSize || !s.readSections() && !s.readImage() {
		return &s.Layout
	}
	s.Refs = memory.Make[Ref](arena, expect)[:0]
	order := make([]*section, 0, len(s.sections))
	for i := range s.sections {
		if len(s.sections[i].data) > 0 {
			order = append(order, &s.sections[i])
		}
	}
	s.scanTail(s.scanSections(order))
	return &s.Layout
}

// scanSections scans those that do not overlap an earlier one, and returns where the last ends.
func (s *scanner) scanSections(sections []*section) (end int) {
	slices.SortStableFunc(sections, func(a, b *section) int { return a.offset - b.offset })
	for _, sec := range sections {
		if sec.offset >= end {
			end = sec.offset + len(sec.data)
			s.Regions = append(s.Regions, Region{sec.offset, end, s.scanSection(sec)})
		}
	}
	return end
}

type scanner struct {
	Layout
	data     []byte
	limit    int
	machine  uint16
	object   bool // relocatable, so without addresses
	sections []section
	mapped   []*section // by address
	located  int        // the index in mapped of the last address that was looked up
	table    int        // where the section headers are
	bases    map[[2]int]uint16
	end      int // of the last reference
}

// add records a reference unless it overlaps or precedes the last one.
func (s *scanner) add(pos int, kind Kind, key uint32, base uint16) {
	if pos >= s.end && pos+Width <= len(s.data) && len(s.Refs) < s.limit {
		r := Ref{uint32(pos), key, base, kind}
		s.Refs, s.end = append(s.Refs, r), pos+r.Size()
	}
}

// base numbers the pairs of where words count from and which section they
// lead to. The first is an offset in the file, 0 for addresses, or minus one
// minus the index of the section that holds a relative word.
func (s *scanner) base(from int, to *section) uint16 {
	if to.lastBase != 0 && to.lastFrom == from {
		return to.lastBase
	}
	pair := [2]int{from, to.index}
	base, ok := s.bases[pair]
	if !ok && len(s.Origins) < maxBases {
		base = uint16(len(s.Origins))
		s.bases[pair] = base
		s.Origins = append(s.Origins, uint32(max(from, 0)))
	}
	to.lastFrom, to.lastBase = from, base
	return base
}

const maxBases = 4096

func word(b []byte, at int) uint32 { return binary.LittleEndian.Uint32(b[at:]) }
func quad(b []byte, at int) uint64 { return binary.LittleEndian.Uint64(b[at:]) }
func half(b []byte, at int) uint16 { return binary.LittleEndian.Uint16(b[at:]) }
