package testkit

import (
	"bytes"
	"debug/elf"
	"encoding/binary"
	"fmt"
	"math/rand/v2"
)

// Program describes an ELF file that looks linked but does not run. Its
// functions call each other and load data, and it has the tables that name
// them: pointers, relocations, symbols, unwind records and BTF.
type Program struct {
	Machine   elf.Machine // EM_X86_64 or EM_AARCH64
	Object    bool        // relocatable, as a kernel module is
	Kernel    bool        // with kallsyms and symbol versions
	Functions int
	// Patched lengthens every hundredth function and adds a type, so that
	// nearly every reference changes and nearly nothing else does.
	Patched bool
}

// The sections, by index.
const (
	textSection = 1 + iota
	dataSection
	frameSection
	relaSection
	symbolSection
	stringSection
	btfSection
	kallsymsSection
	versionSection
	nameSection
)

const (
	textAddr     = 0x1000
	callsEach    = 4
	functionSize = 96
)

func put[T any](b *bytes.Buffer, values ...T) {
	_ = binary.Write(b, binary.LittleEndian, values) // a Buffer takes everything
}

// Build returns the file.
func (p Program) Build() []byte {
	starts := make([]uint32, p.Functions+1)
	for i := range p.Functions {
		if starts[i+1] = starts[i] + functionSize; p.Patched && i%100 == 7 {
			starts[i+1] += 16
		}
	}
	dataAddr := textAddr + starts[p.Functions]
	frameAddr := dataAddr + 8*uint32(p.Functions)
	var body [nameSection + 1]bytes.Buffer
	put(&body[symbolSection], elf.Sym64{}, elf.Sym64{Info: byte(elf.STT_SECTION), Shndx: textSection})
	body[stringSection].WriteByte(0)
	base := uint64(textAddr)
	if p.Object {
		base = 0
	}
	for i := range p.Functions {
		random := rand.New(rand.NewPCG(1, uint64(i)))
		text := &body[textSection]
		for range callsEach {
			text.Write(Noise(random.Uint64(), 12))
			p.refer(text, textAddr+starts[random.IntN(p.Functions)], dataAddr+8*random.Uint32N(uint32(p.Functions)))
		}
		text.Write(make([]byte, int(starts[i+1])-text.Len()))

		pointee := base + uint64(starts[random.IntN(p.Functions)])
		rela := elf.Rela64{Off: uint64(dataAddr) + 8*uint64(i), Info: 8, Addend: int64(pointee)}
		if p.Object {
			rela.Off, rela.Info, pointee = 8*uint64(i), 1<<32|1, 0
		}
		put(&body[dataSection], pointee)
		put(&body[relaSection], rela)
		at := uint32(body[frameSection].Len())
		put(&body[frameSection], 12, at+4, textAddr+starts[i]-(frameAddr+at+8), random.Uint32())
		put(&body[symbolSection], elf.Sym64{Name: uint32(body[stringSection].Len()), Shndx: textSection, Value: base + uint64(starts[i])})
		fmt.Fprintf(&body[stringSection], "f%x\x00", random.Uint32())
	}
	if p.types(&body[btfSection]); p.Kernel {
		p.kallsyms(&body[kallsymsSection], &body[versionSection], starts)
	}
	return p.link(&body, dataAddr, frameAddr)
}

// refer writes 12 bytes that call a function and take the address of some data.
func (p Program) refer(text *bytes.Buffer, function, data uint32) {
	pc := textAddr + uint32(text.Len())
	if p.Object {
		data = pc + 12
	}
	if p.Machine == elf.EM_AARCH64 {
		pages := data>>12 - (pc+4)>>12
		put(text, 0x94000000|(function-pc)>>2&(1<<26-1), 0x90000000|pages&3<<29|pages>>2<<5, 0x91000000|data&0xfff<<10)
		return
	}
	text.WriteByte(0xe8)
	put(text, function-(pc+5))
	text.WriteString("\x48\x8d\x05")
	put(text, data-(pc+12))
}

// kallsyms writes the functions' offsets, their ranks in another order, and their versions.
func (p Program) kallsyms(tables, versions *bytes.Buffer, starts []uint32) {
	for i, start := range starts {
		put(tables, ^(start + 1<<20))
		if version := uint32(i) * 0x9e3779b1; p.Patched && i%9 == 0 {
			put(versions, ^version)
		} else {
			put(versions, version)
		}
	}
	for i := range 4 * p.Functions {
		rank := 1 + i*7919%150000
		if p.Patched {
			rank += rank / 50000
		}
		tables.Write([]byte{byte(rank >> 16), byte(rank >> 8), byte(rank)})
	}
}

// types writes one typedef for each function, each of some other one.
func (p Program) types(btf *bytes.Buffer) {
	var types, names bytes.Buffer
	names.WriteByte(0)
	first, baseNames := uint32(1), uint32(0)
	if p.Object { // its ids and strings continue the kernel's, and it uses some of those
		first, baseNames = 5000, 70000
		for i := range uint32(8) {
			put(&types, 900*i+uint32(p.Functions), 8<<24, 40*i+uint32(p.Functions))
		}
	}
	if p.Patched {
		put(&types, baseNames+1, 8<<24, first)
		names.WriteString("added\x00")
		first++
	}
	random := rand.New(rand.NewPCG(2, 2))
	for range p.Functions {
		put(&types, baseNames+uint32(names.Len()), 8<<24, first+random.Uint32N(uint32(p.Functions)))
		fmt.Fprintf(&names, "t%x\x00", random.Uint32())
	}
	put(btf, 0x1eb9f, 24, 0, uint32(types.Len()), uint32(types.Len()), uint32(names.Len()))
	btf.Write(append(types.Bytes(), names.Bytes()...))
}

func (p Program) link(body *[nameSection + 1]bytes.Buffer, dataAddr, frameAddr uint32) []byte {
	const alloc = uint64(elf.SHF_ALLOC)
	names := [...]string{"", ".text", ".data", ".eh_frame", ".rela.data", ".symtab", ".strtab", ".BTF", ".rodata", "__kcrctab", ".shstrtab"}
	sections := [len(names)]elf.Section64{
		textSection:     {Type: uint32(elf.SHT_PROGBITS), Flags: alloc | uint64(elf.SHF_EXECINSTR), Addr: textAddr},
		dataSection:     {Type: uint32(elf.SHT_PROGBITS), Flags: alloc | uint64(elf.SHF_WRITE), Addr: uint64(dataAddr)},
		frameSection:    {Type: uint32(elf.SHT_PROGBITS), Flags: alloc, Addr: uint64(frameAddr)},
		relaSection:     {Type: uint32(elf.SHT_RELA), Link: symbolSection, Info: dataSection},
		symbolSection:   {Type: uint32(elf.SHT_SYMTAB), Link: stringSection},
		stringSection:   {Type: uint32(elf.SHT_STRTAB)},
		btfSection:      {Type: uint32(elf.SHT_PROGBITS)},
		kallsymsSection: {Type: uint32(elf.SHT_PROGBITS), Flags: alloc, Addr: 0xffffffff82000000},
		versionSection:  {Type: uint32(elf.SHT_PROGBITS)},
		nameSection:     {Type: uint32(elf.SHT_STRTAB)},
	}
	header := elf.Header64{Type: uint16(elf.ET_DYN), Machine: uint16(p.Machine), Version: 1, Shentsize: 64, Shnum: uint16(len(names)), Shstrndx: nameSection}
	copy(header.Ident[:], "\x7fELF\x02\x01\x01")
	file := bytes.NewBuffer(make([]byte, textAddr))
	for i, name := range names {
		sections[i].Name = uint32(body[nameSection].Len())
		body[nameSection].WriteString(name + "\x00")
		sections[i].Off, sections[i].Size = uint64(file.Len()), uint64(body[i].Len())
		if file.Write(body[i].Bytes()); p.Object {
			header.Type, sections[i].Addr = uint16(elf.ET_REL), 0
		}
	}
	header.Shoff = uint64(file.Len())
	put(file, sections[:]...)
	_, _ = binary.Encode(file.Bytes(), binary.LittleEndian, header) // it fits before the text
	return file.Bytes()
}

// Prose returns n bytes of words and lines that compress as text does, the same
// for the same seed.
func Prose(seed uint64, n int) []byte {
	random := rand.New(rand.NewPCG(seed, 3))
	var text []byte
	for len(text) < n {
		word := uint64(random.IntN(1+random.IntN(400))) * 0x9e3779b97f4a7c15
		for left := 2 + word>>61; left > 0; left, word = left-1, word>>5 {
			text = append(text, "etaoinshrdlucmfwetaoinsypvbgkqjx"[word&31])
		}
		text = append(text, "          ,\n"[random.IntN(12)])
	}
	return text[:n]
}
