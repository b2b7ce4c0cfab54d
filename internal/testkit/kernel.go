package testkit

import (
	"bytes"
	"debug/elf"
	"debug/pe"
	"encoding/binary"
	"os"
	"path/filepath"
	"runtime"
	"strings"
	"testing"
)

// KernelVersion is the version of the kernel in BootFiles.
const KernelVersion = "6.1.0-test"

// BootFiles are the entries that make an image look bootable. Nothing in them runs.
func BootFiles() []Entry {
	const dir = "usr/lib/modules/" + KernelVersion + "/"
	return []Entry{
		File(dir+"vmlinuz", FakeKernel(KernelVersion)),
		File(dir+"modules.builtin", "kernel/fs/ext4/ext4.ko\nkernel/drivers/block/virtio_blk.ko\n"),
		File(dir+"kernel/erofs.ko", FakeModule("name=erofs")),
		File(dir+"kernel/overlay.ko", FakeModule("name=overlay")),
		File("sbin/init", "#!/bin/sh\n").Perm(0o755),
	}
}

// FakeKernel is as much of an x86 kernel as it takes to tell its version.
func FakeKernel(version string) []byte {
	head := make([]byte, 0x300)
	copy(head[0x202:], "HdrS")
	binary.LittleEndian.PutUint16(head[0x20e:], 0x100)
	return append(head, version+" (nobody@localhost) #1\x00"...)
}

// FakeUKI is as much of a unified kernel image as it takes to tell its command line.
func FakeUKI(cmdline string) string {
	const sector = 512
	var out bytes.Buffer
	out.WriteString("MZ" + strings.Repeat("\x00", 58) + "\x40\x00\x00\x00PE\x00\x00")
	must(binary.Write(&out, binary.LittleEndian, pe.FileHeader{Machine: pe.IMAGE_FILE_MACHINE_AMD64, NumberOfSections: 1}))
	must(binary.Write(&out, binary.LittleEndian, pe.SectionHeader32{
		Name: [8]byte([]byte(".cmdline")), VirtualSize: uint32(len(cmdline)), SizeOfRawData: sector, PointerToRawData: sector,
	}))
	return out.String() + strings.Repeat("\x00", sector-out.Len()) + cmdline + strings.Repeat("\xff", sector-len(cmdline))
}

// FakeModule is a kernel module that holds only these lines of .modinfo.
func FakeModule(modinfo ...string) []byte {
	const names, headerSize, sectionSize = "\x00.shstrtab\x00.modinfo\x00", 64, 64
	const namesAt = headerSize + 3*sectionSize
	info := strings.Join(modinfo, "\x00") + "\x00"
	header := elfHeader(elf.ET_REL)
	header.Shoff, header.Shentsize, header.Shnum, header.Shstrndx = headerSize, sectionSize, 3, 1
	var out bytes.Buffer
	must(binary.Write(&out, binary.LittleEndian, header))
	must(binary.Write(&out, binary.LittleEndian, []elf.Section64{
		{},
		{Name: 1, Type: uint32(elf.SHT_STRTAB), Off: namesAt, Size: uint64(len(names))},
		{Name: 11, Type: uint32(elf.SHT_PROGBITS), Off: uint64(namesAt + len(names)), Size: uint64(len(info))},
	}))
	return append(out.Bytes(), names+info...)
}

// FakeProgram is the headers of a program for this machine, with these segments.
func FakeProgram(segments ...elf.ProgType) []byte {
	header := elfHeader(elf.ET_EXEC)
	header.Phoff, header.Phentsize, header.Phnum = 64, 56, uint16(len(segments))
	var out bytes.Buffer
	must(binary.Write(&out, binary.LittleEndian, header))
	for _, kind := range segments {
		must(binary.Write(&out, binary.LittleEndian, elf.Prog64{Type: uint32(kind)}))
	}
	return out.Bytes()
}

// FakeInit writes a file that passes for sheaf-init but cannot run, and
// returns its path, which is what $SHEAF_INIT should be set to.
func FakeInit(t testing.TB) string {
	t.Helper()
	path := filepath.Join(t.TempDir(), "sheaf-init")
	Check(t, os.WriteFile(path, FakeProgram(elf.PT_LOAD), 0o755))
	return path
}

func elfHeader(kind elf.Type) elf.Header64 {
	machine := elf.EM_X86_64
	if runtime.GOARCH == "arm64" {
		machine = elf.EM_AARCH64
	}
	return elf.Header64{
		Ident: [elf.EI_NIDENT]byte{0x7f, 'E', 'L', 'F', byte(elf.ELFCLASS64), byte(elf.ELFDATA2LSB), byte(elf.EV_CURRENT)},
		Type:  uint16(kind), Machine: uint16(machine), Version: uint32(elf.EV_CURRENT), Ehsize: 64,
	}
}
