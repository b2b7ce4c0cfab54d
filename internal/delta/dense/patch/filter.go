package patch

import (
	"encoding/binary"

	"github.com/sheaf/sheaf/internal/delta/dense/refs"
)

// record is the size of a relocation and of a symbol.
const record = 24

// filter rewrites new data, which starts at from in target, so that it repeats
// more: calls name their target, and table entries their distance from the last.
// With forward unset it undoes that. phase is from's place in its record.
func filter(class refs.Class, part, target []byte, from, phase int, forward bool) {
	sign := uint32(1)
	if !forward {
		sign = -sign
	}
	switch class {
	case refs.X86:
		filterX86(part, from, sign)
	case refs.ARM64:
		for at := -phase & 3; at+4 <= len(part); at += 4 {
			if w := binary.LittleEndian.Uint32(part[at:]); w>>26 == 0x25 && w<<6 != 0 {
				binary.LittleEndian.PutUint32(part[at:], w>>26<<26|cycle(w, uint32(from+at)/4, sign, 26))
			}
		}
	case refs.Relocations:
		filterColumn(part, target, from, (record-phase)%record, forward)
		filterColumn(part, target, from, (record+16-phase)%record, forward)
	case refs.Symbols:
		filterColumn(part, target, from, (record-phase)%record, forward)
	default:
	}
}

// filterX86 converts the displacements within 16 MiB of calls and of loads of
// addresses. Zero, which awaits the linker, stays.
func filterX86(part []byte, from int, sign uint32) {
	for at := 1; at+4 <= len(part); at++ {
		if op := part[at-1]; op != 0xe8 && (op&0xc7 != 5 || at < 2 || part[at-2]&0xf9 != 0x89) {
			continue
		}
		if w := binary.LittleEndian.Uint32(part[at:]); w != 0 && w+1<<24 < 1<<25 {
			binary.LittleEndian.PutUint32(part[at:], uint32(int32(cycle(w, uint32(from+at), sign, 25)<<7)>>7))
		}
		at += 5
	}
}

// cycle adds or subtracts by among the non-zero values of the given width.
func cycle(w, by, sign uint32, width int) uint32 {
	values := uint32(1)<<width - 1
	if by %= values; sign != 1 {
		by = values - by
	}
	return (w&values-1+by)%values + 1
}

// filterColumn codes the word at first, and in each later record, as its
// difference from the one a record earlier.
func filterColumn(part, target []byte, from, first int, forward bool) {
	var above uint32
	if at := from + first - record; at >= 0 && at+4 <= from {
		above = binary.LittleEndian.Uint32(target[at:])
	}
	for at := first; at+4 <= len(part); at += record {
		w := binary.LittleEndian.Uint32(part[at:])
		if forward {
			w, above = w-above, w
		} else {
			w += above
			above = w
		}
		binary.LittleEndian.PutUint32(part[at:], w)
	}
}
