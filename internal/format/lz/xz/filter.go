package xz

import "encoding/binary"

// Filter ids.
const (
	filterNone  = 0x00
	filterX86   = 0x04
	filterARM64 = 0x0a
	filterLZMA2 = 0x21
)

// filter is the branch converter of a block. It makes the targets of calls
// absolute, so that calls to one function look alike to the compressor.
type filter struct {
	id    byte
	start uint32 // the address of the block's first byte
}

// Directions of filter.apply: the sign with which addresses are added.
const (
	forward  uint32 = 1
	backward uint32 = 1<<32 - 1
)

func (f filter) apply(p []byte, sign uint32) {
	switch f.id {
	case filterX86:
		convertX86(p, f.start, sign)
	case filterARM64:
		convertARM64(p, f.start, sign)
	}
}

// isSignByte reports whether c can be the top byte of a near displacement.
func isSignByte(c byte) bool { return c == 0 || c == 0xff }

// convertX86 converts the operand of each CALL and JMP opcode, unless opcodes
// passed over in the three bytes before it make the conversion ambiguous.
func convertX86(p []byte, start, sign uint32) {
	passed := [2]int{-4, -4} // the last two opcodes left alone, latest first
	for i := 0; i+5 <= len(p); i++ {
		if p[i]&0xfe != 0xe8 {
			continue
		}
		// back is the distance to an opcode whose operand ends inside this one's.
		back := i - passed[0]
		overlaps := back <= 3
		if !isSignByte(p[i+4]) || i-passed[1] <= 3 || overlaps && isSignByte(p[i+4-back]) {
			passed = [2]int{i, passed[0]}
			continue
		}
		shift := sign * (start + uint32(i) + 5)
		v := binary.LittleEndian.Uint32(p[i+1:]) + shift
		if overlaps && isSignByte(byte(v>>(24-8*back))) {
			// The earlier opcode must not come to look like a call.
			v = v ^ (1<<(32-8*back) - 1) + shift
		}
		binary.LittleEndian.PutUint32(p[i+1:], uint32(int32(v<<7)>>7))
		i += 4
	}
}

// convertARM64 converts BL, and ADRP that reaches within 512 MiB.
func convertARM64(p []byte, start, sign uint32) {
	for i := 0; i+4 <= len(p); i += 4 {
		op, pc := binary.LittleEndian.Uint32(p[i:]), start+uint32(i)
		switch {
		case op>>26 == 0x25:
			op = op&0xfc000000 | (op+sign*(pc>>2))&0x03ffffff
		case op&0x9f000000 == 0x90000000:
			page := op>>29&3 | op>>3&0x1ffffc
			if (page+0x20000)&0x1c0000 != 0 {
				continue
			}
			page = uint32(int32((page+sign*(pc>>12))<<14) >> 14)
			op = op&0x9000001f | page&3<<29 | page&0x1ffffc<<3
		default:
			continue
		}
		binary.LittleEndian.PutUint32(p[i:], op)
	}
}
