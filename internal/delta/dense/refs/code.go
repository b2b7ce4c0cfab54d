package refs

import "debug/elf"

// scanX86 looks at the bytes before each word instead of disassembling. That
// the word must lead into the program weeds out most false hits.
func (s *scanner) scanX86(sec *section) {
	d := sec.data
	high := int64(sec.addr) < 0 // as in the kernel, whose addresses fit a signed word
	for at := 2; at+Width <= len(d); at++ {
		if !high && opcodeStart[d[at-2]]&opcodeEnd[d[at-1]] == 0 {
			continue
		}
		var kind Kind
		flags := elf.SHF_EXECINSTR
		switch op := d[at-1]; {
		case op&0xfe == 0xe8:
			kind = Call
		case op&0xf0 == 0x80 && d[at-2] == 0x0f:
			kind = Jump
		case op&0xc7 == 0x05:
			kind, flags = Operand, 0
		case high && d[at+3]&0xf0 == 0x80:
			kind = Pointer
		default:
			continue
		}
		if s.x86Word(sec, at, kind, flags) || high && s.absolute(sec.offset+at, Pointer, signed(word(d, at))) {
			at += Width
		}
	}
}

// These tables let scanX86 pass over most bytes with one test. A displacement can
// follow the bytes a and b only if opcodeStart[a] and opcodeEnd[b] share a bit: b is a
// call, a jump or a relative operand, or a is 0x0f and b a conditional jump.
var opcodeStart, opcodeEnd = func() (start, end [256]uint8) {
	const anyByte, escape = 1, 2
	for op := range end {
		start[op] = anyByte
		if op&0xfe == 0xe8 || op&0xc7 == 0x05 {
			end[op] = anyByte
		} else if op&0xf0 == 0x80 {
			end[op] = escape
		}
	}
	start[0x0f] |= escape
	return start, end
}()

func (s *scanner) x86Word(sec *section, at int, kind Kind, flags elf.SectionFlag) bool {
	if kind == Pointer || word(sec.data, at) == 0 {
		return false
	}
	return s.branch(sec, at, kind, reach(sec, at)+Width, flags)
}

// branch adds a relative word in code. In a relocatable file the assembler has
// resolved only those that stay in their section.
func (s *scanner) branch(sec *section, at int, kind Kind, addr uint64, flags elf.SectionFlag) bool {
	if !s.object {
		return s.relative(sec, at, kind, addr, flags)
	}
	if kind == Operand || addr-sec.addr >= sec.size {
		return false
	}
	s.add(sec.offset+at, kind, uint32(sec.offset)+uint32(addr-sec.addr), s.base(sec.offset, sec))
	return true
}

// pairWindow is how many instructions after an ADRP its page is taken to be in
// the register.
const pairWindow = 16

func (s *scanner) scanARM64(sec *section) {
	var pages [32]struct {
		addr  uint64
		until int
		ref   int // one past the index of the ADRP's reference, while unpaired
	}
	for at := 0; at+Width <= len(sec.data); at += Width {
		w, pc := word(sec.data, at), sec.addr+uint64(at)
		switch scale, low := pageByteScale(w); {
		case w&0x7c000000 == 0x14000000 && w&branchMask != 0:
			s.branch(sec, at, Branch, pc+uint64(int32(w<<6)>>4), elf.SHF_EXECINSTR)
		case s.object:
		case w&0x9f000000 == 0x90000000:
			page, before := &pages[w&31], len(s.Refs)
			page.addr, page.until, page.ref = pc&^(pageSize-1)+uint64(pagesOf(w))*pageSize, at+pairWindow*Width, 0
			_ = s.relative(sec, at, Page, page.addr, 0) || s.relative(sec, at, Page, page.addr+pageSize-1, 0)
			if len(s.Refs) > before {
				page.ref = len(s.Refs)
			}
		case low && at < pages[w>>5&31].until:
			page := &pages[w>>5&31]
			if to, key := s.locate(page.addr + uint64(w>>10&0xfff)<<scale); to != nil {
				s.add(sec.offset+at, PageByte, key, s.base(0, to))
				if page.ref > 0 {
					s.Refs[page.ref-1].Key, page.ref = key, 0
				}
			}
		}
	}
}

const branchMask = 1<<26 - 1

// pagesOf returns the distance that an ADRP holds.
func pagesOf(w uint32) int32 { return int32(w<<8)>>13<<2 | int32(w>>29&3) }

// pageByteScale reports whether w is a 64-bit ADD, or a load or store, with an
// unsigned immediate, and by how many bits that is shifted.
func pageByteScale(w uint32) (uint32, bool) {
	switch {
	case w&0xffc00000 == 0x91000000:
		return 0, true
	case w&0x3f800000 == 0x3d800000:
		return 4, true
	}
	return w >> 30, w&0x3b000000 == 0x39000000
}
