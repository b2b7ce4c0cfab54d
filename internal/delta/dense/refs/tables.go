package refs

import "debug/elf"

func (s *scanner) scanRelocations(sec *section) {
	var symbols []byte
	if uint64(sec.link) < uint64(len(s.sections)) {
		symbols = s.sections[sec.link].data
	}
	for at := 0; at+recordSize <= len(sec.data); at += recordSize {
		pos, place, addend := sec.offset+at, quad(sec.data, at), quad(sec.data, at+16)
		symbol := uint64(word(sec.data, at+12)) * recordSize
		if s.object {
			s.within(pos, Place, sec.info, place)
		} else {
			s.absolute(pos, Place, place)
		}
		if symbol == 0 {
			s.absolute(pos+16, Addend, addend)
			continue
		}
		if symbol+recordSize > uint64(len(symbols)) {
			continue
		}
		s.within(pos+12, Symbol, sec.link, symbol)
		if entry := symbols[symbol:]; elf.ST_TYPE(entry[4]) == elf.STT_SECTION {
			// x86 displacements count from their end, so their addends fall 4 short.
			s.within(pos+16, Addend, uint32(half(entry, 6)), addend+4)
		}
	}
}

func (s *scanner) scanSymbols(sec *section) {
	for at := 0; at+recordSize <= len(sec.data); at += recordSize {
		pos, value := sec.offset+at, quad(sec.data, at+8)
		if name := word(sec.data, at); name != 0 {
			s.within(pos, Name, sec.link, uint64(name))
		}
		if s.object {
			s.within(pos+8, Value, uint32(half(sec.data, at+6)), value)
		} else {
			s.absolute(pos+8, Value, value)
		}
	}
}

func (s *scanner) scanChecksums(sec *section, stride int) {
	for at := 0; at+stride <= len(sec.data); at += stride {
		s.add(sec.offset+at, Checksum, word(sec.data, at), 0)
	}
}

// scanFrames walks the unwind records. Each description of a function starts
// with the distance back to its common record and the distance to the function.
func (s *scanner) scanFrames(sec *section) {
	for at := 0; at+12 <= len(sec.data); {
		if word(sec.data, at+4) != 0 {
			s.add(sec.offset+at+4, Step, 0, 0)
			s.relative(sec, at+8, Relative, reach(sec, at+8), 0)
		}
		at += 4 + int(min(word(sec.data, at), MaxSize))
	}
}

// scanFrameIndex reads the table of functions and their unwind records, which
// counts from the start of its section.
func (s *scanner) scanFrameIndex(sec *section) {
	for at := 12; at+Width <= len(sec.data); at += Width {
		if to, key := s.locate(sec.addr + signed(word(sec.data, at))); to != nil {
			s.add(sec.offset+at, Offset, key, s.base(sec.offset, to))
		}
	}
}

// nearest is the least distance or address that is taken for one in data.
// Smaller numbers are too often just numbers.
const nearest = 1 << 12

// scanData guesses, for want of any description, from the values alone.
func (s *scanner) scanData(sec *section) {
	d := sec.data
	var previous uint32
	for at := int(-sec.addr % Width); at+Width <= len(d); at += Width {
		if int64(sec.addr) < 0 && sec.name == ".rodata" {
			if n := s.scanRanks(sec, at); n > 0 {
				at += (n - 1) &^ (Width - 1)
				continue
			}
		}
		w := word(d, at)
		switch aligned := (sec.addr+uint64(at))%8 == 0 && at+8 <= len(d); {
		case w+nearest < 2*nearest:
		case aligned && (sec.flags&elf.SHF_WRITE != 0 || quad(d, at) >= 1<<22) && s.absolute(sec.offset+at, Pointer, quad(d, at)):
			at += Width
		case at+12 <= len(d) && growing(previous, w, word(d, at+4), word(d, at+8)):
			s.add(sec.offset+at, Step, 0, 0)
		case int32(w) < 0 || sec.name != ".rodata" || at >= 16 && (w^word(d, at-16))>>20 == 0 && word(d, at-16) >= 1<<20:
			s.relative(sec, at, Relative, reach(sec, at), 0)
		}
		previous = w
	}
}

const rankSize = 3

func rank(b []byte, at int) uint32 { return uint32(b[at])<<16 | uint32(b[at+1])<<8 | uint32(b[at+2]) }

// scanRanks reads the kernel's list of its symbols by name, if that is at from,
// and returns its size.
func (s *scanner) scanRanks(sec *section, from int) int {
	const least, mostSymbols = 64, 1 << 19
	d, end := sec.data, from
	for end+2*rankSize <= len(d) && rank(d, end) < mostSymbols && rank(d, end) != rank(d, end+rankSize) {
		end += rankSize
	}
	if end-from < least*rankSize {
		return 0
	}
	for at := from; at < end; at += rankSize {
		s.add(sec.offset+at, Rank, rank(d, at), 0)
	}
	return end - from
}

// growing reports whether four words move away from zero in small steps.
func growing(a, b, c, d uint32) bool {
	if int32(b) < 0 {
		a, b, c, d = -a, -b, -c, -d
	}
	return a != d && b-a < 4*nearest && c-b < 4*nearest && d-c < 4*nearest
}

// scanTail reads the section headers and then what follows the ELF file, which
// for an x86 kernel is the low halves of the addresses to relocate.
func (s *scanner) scanTail(end int) {
	for i := range s.sections {
		if sec := &s.sections[i]; len(sec.data) > 0 {
			s.add(s.table+i*headerSize+24, Offset, uint32(sec.offset), 0)
		}
	}
	for at := max(end, s.table+len(s.sections)*headerSize); at+Width <= len(s.data); at += Width {
		s.absolute(at, Place, signed(word(s.data, at)))
	}
}

func signed(w uint32) uint64 { return uint64(int32(w)) }

// reach is the address that the word at offset at of sec leads to from itself.
func reach(sec *section, at int) uint64 { return sec.addr + uint64(at) + signed(word(sec.data, at)) }
