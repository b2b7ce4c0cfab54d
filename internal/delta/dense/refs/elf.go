package refs

import (
	"bytes"
	"cmp"
	"debug/elf"
	"slices"
	"sort"
)

const (
	headerSize = 64 // of the file and of a section
	recordSize = 24 // of a symbol and of a relocation
	maxName    = 64
)

type section struct {
	index      int
	name       string
	typ        elf.SectionType
	flags      elf.SectionFlag
	addr, size uint64
	offset     int    // past the end of the file if data is empty
	data       []byte // empty if the section takes no room
	stored     bool   // it lies within the file
	link, info uint32
	// The base that last led here, which spares most lookups.
	lastFrom int
	lastBase uint16
}

// readSections reads the section headers, and reports whether there are any.
// debug/elf would do, but the format may not depend on what it accepts.
func (s *scanner) readSections() bool {
	count, namesAt, ok := s.readHeader(s.data, len(s.data))
	if !ok {
		return false
	}
	table := s.data[s.table:][:count*headerSize]
	s.readTable(table, len(s.data))
	for i := range s.sections {
		if sec := &s.sections[i]; sec.stored {
			sec.data = s.data[sec.offset:][:sec.size]
		}
	}
	s.nameSections(table, s.sections[namesAt].data)
	return true
}

// readHeader reads the start of a file of that size. It returns the number of
// sections, and the index of the one that holds their names.
func (s *scanner) readHeader(h []byte, size int) (count, namesAt int, ok bool) {
	if len(h) < headerSize || string(h[:6]) != "\x7fELF\x02\x01" {
		return 0, 0, false
	}
	s.object, s.machine = elf.Type(half(h, 16)) == elf.ET_REL, half(h, 18)
	table, count, namesAt := quad(h, 40), int(half(h, 60)), int(half(h, 62))
	if namesAt >= count || table > uint64(size) || int(table)+count*headerSize > size {
		return 0, 0, false
	}
	s.table = int(table)
	return count, namesAt, true
}

// readTable places the sections of a file of that size.
func (s *scanner) readTable(table []byte, size int) {
	s.sections = make([]section, len(table)/headerSize)
	extent := size
	for i := range s.sections {
		h := table[i*headerSize:]
		sec := &s.sections[i]
		*sec = section{
			index: i, typ: elf.SectionType(word(h, 4)), flags: elf.SectionFlag(word(h, 8)),
			addr: quad(h, 16), size: quad(h, 32), link: word(h, 40), info: word(h, 44),
		}
		switch offset := quad(h, 24); {
		case sec.typ == elf.SHT_NOBITS && sec.size <= uint64(size+maxUnstored-extent):
			// Keep the low bits of the address, as a stored section would.
			sec.offset = extent + int((sec.addr-uint64(extent))%pageSize)
			extent = min(sec.offset+int(sec.size), size+maxUnstored)
		case sec.typ != elf.SHT_NOBITS && offset <= uint64(size) && sec.size <= uint64(size)-offset:
			sec.offset, sec.stored = int(offset), true
		default:
			sec.size = 0
		}
		if !s.object && sec.flags&(elf.SHF_ALLOC|elf.SHF_TLS) == elf.SHF_ALLOC && sec.size > 0 && sec.addr > 0 {
			s.mapped = append(s.mapped, sec)
		}
	}
	s.Extent = uint32(extent + 2*pageSize)
	slices.SortStableFunc(s.mapped, func(a, b *section) int { return cmp.Compare(a.addr, b.addr) })
}

func (s *scanner) nameSections(table, names []byte) {
	for i := range s.sections {
		s.sections[i].name = string(cString(names, word(table, i*headerSize)))
	}
}

const (
	pageSize    = 4096
	maxUnstored = 16 << 20
)

// readImage describes an arm64 kernel, which has no sections, as one of code.
func (s *scanner) readImage() bool {
	d := s.data
	if len(d) < headerSize || string(d[56:60]) != "ARM\x64" {
		return false
	}
	s.machine, s.table, s.Extent = uint16(elf.EM_AARCH64), len(d), uint32(len(d))
	s.sections = []section{{flags: elf.SHF_ALLOC | elf.SHF_EXECINSTR, size: uint64(len(d)), data: d}}
	s.mapped = []*section{&s.sections[0]}
	return true
}

// cString returns the text at offset, cut at maxName bytes.
func cString(b []byte, offset uint32) []byte {
	if uint64(offset) >= uint64(len(b)) {
		return nil
	}
	text, _, _ := bytes.Cut(b[offset:min(int(offset)+maxName, len(b))], []byte{0})
	return text
}

// locate returns the section that holds an address, and its offset in the file.
func (s *scanner) locate(addr uint64) (*section, uint32) {
	if len(s.mapped) == 0 || addr < s.mapped[0].addr {
		return nil, 0
	}
	// It is the last section that starts at or before addr, and usually the same as last time.
	if at := s.located; addr < s.mapped[at].addr || at+1 < len(s.mapped) && addr >= s.mapped[at+1].addr {
		if last := s.mapped[len(s.mapped)-1]; addr >= last.addr && addr-last.addr >= last.size {
			return nil, 0
		}
		s.located = sort.Search(len(s.mapped), func(i int) bool { return s.mapped[i].addr > addr }) - 1
	}
	sec := s.mapped[s.located]
	if addr-sec.addr >= sec.size {
		return nil, 0
	}
	return sec, uint32(sec.offset) + uint32(addr-sec.addr)
}

// absolute adds the word at pos if addr is mapped.
func (s *scanner) absolute(pos int, kind Kind, addr uint64) bool {
	to, key := s.locate(addr)
	if to != nil {
		s.add(pos, kind, key, s.base(0, to))
	}
	return to != nil
}

// relative adds the word at offset at of sec if addr is mapped and has the flags.
func (s *scanner) relative(sec *section, at int, kind Kind, addr uint64, flags elf.SectionFlag) bool {
	to, key := s.locate(addr)
	if to == nil || to.flags&flags != flags {
		return false
	}
	s.add(sec.offset+at, kind, key, s.base(-1-sec.index, to))
	return true
}

// within adds the word at pos as referring to an offset in the section with that index.
func (s *scanner) within(pos int, kind Kind, index uint32, offset uint64) {
	if index == 0 || uint64(index) >= uint64(len(s.sections)) {
		return
	}
	if to := &s.sections[index]; offset <= to.size {
		s.add(pos, kind, uint32(to.offset)+uint32(offset), s.base(to.offset, to))
	}
}

func (s *scanner) scanSection(sec *section) Class {
	switch {
	case sec.typ == elf.SHT_RELA:
		s.scanRelocations(sec)
		return Relocations
	case sec.typ == elf.SHT_SYMTAB || sec.typ == elf.SHT_DYNSYM:
		s.scanSymbols(sec)
		return Symbols
	case sec.typ == elf.SHT_STRTAB || sec.flags&elf.SHF_STRINGS != 0:
		return Text
	case sec.flags&elf.SHF_EXECINSTR != 0 && elf.Machine(s.machine) == elf.EM_X86_64:
		s.scanX86(sec)
		return X86
	case sec.flags&elf.SHF_EXECINSTR != 0 && elf.Machine(s.machine) == elf.EM_AARCH64:
		s.scanARM64(sec)
		return ARM64
	case sec.name == ".BTF":
		s.scanBTF(sec)
		return Words
	case sec.name == "__versions":
		s.scanChecksums(sec, 64)
	case sec.name == "__kcrctab" || sec.name == "__kcrctab_gpl":
		s.scanChecksums(sec, Width)
	case s.object || sec.flags&elf.SHF_ALLOC == 0:
	case sec.name == ".eh_frame":
		s.scanFrames(sec)
	case sec.name == ".eh_frame_hdr":
		s.scanFrameIndex(sec)
		return Words
	case sec.name != ".orc_unwind" && sec.typ != elf.SHT_GNU_HASH && sec.typ != elf.SHT_GNU_VERSYM:
		s.scanData(sec)
	}
	return Data
}
