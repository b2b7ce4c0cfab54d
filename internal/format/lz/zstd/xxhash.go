package zstd

import (
	"encoding/binary"
	"math/bits"
)

const (
	prime1 uint64 = 0x9e3779b185ebca87
	prime2 uint64 = 0xc2b2ae3d27d4eb4f
	prime3 uint64 = 0x165667b19e3779f9
	prime4 uint64 = 0x85ebca77c2b2ae63
	prime5 uint64 = 0x27d4eb2f165667c5
)

func round(lane uint64, p []byte) uint64 { return mix(lane, binary.LittleEndian.Uint64(p)) }

func mix(lane, v uint64) uint64 { return bits.RotateLeft64(lane+v*prime2, 31) * prime1 }

// checksum is the low half of XXH64 with seed 0, as a frame ends with it.
func checksum(p []byte) []byte {
	h, size := prime5, uint64(len(p))
	if len(p) >= 32 {
		a, b, c, d := prime1, prime2, uint64(0), prime1
		for a, d = a+b, -d; len(p) >= 32; p = p[32:] {
			a, b, c, d = round(a, p), round(b, p[8:]), round(c, p[16:]), round(d, p[24:])
		}
		h = bits.RotateLeft64(a, 1) + bits.RotateLeft64(b, 7) + bits.RotateLeft64(c, 12) + bits.RotateLeft64(d, 18)
		for _, lane := range [...]uint64{a, b, c, d} {
			h = (h^mix(0, lane))*prime1 + prime4
		}
	}
	for h += size; len(p) >= 8; p = p[8:] {
		h = bits.RotateLeft64(h^round(0, p), 27)*prime1 + prime4
	}
	if len(p) >= 4 {
		h = bits.RotateLeft64(h^uint64(binary.LittleEndian.Uint32(p))*prime1, 23)*prime2 + prime3
		p = p[4:]
	}
	for _, c := range p {
		h = bits.RotateLeft64(h^uint64(c)*prime5, 11) * prime1
	}
	h = (h ^ h>>33) * prime2
	h = (h ^ h>>29) * prime3
	return binary.LittleEndian.AppendUint32(nil, uint32(h^h>>32))
}
