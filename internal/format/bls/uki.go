package bls

import (
	"bytes"
	"debug/pe"
	"io"
)

// EmbeddedCmdline returns the command line of a unified kernel image. Other EFI
// programs have none.
func EmbeddedCmdline(program io.ReaderAt) (Cmdline, error) {
	file, err := pe.NewFile(program)
	if err != nil {
		return "", err
	}
	section := file.Section(".cmdline")
	if section == nil {
		return "", nil
	}
	data, err := io.ReadAll(io.LimitReader(section.Open(), min(int64(section.VirtualSize), MaxSize)))
	data, _, _ = bytes.Cut(data, []byte{0})
	return Cmdline(bytes.TrimSpace(data)), err
}
