package lz4

import (
	"encoding/binary"
	"math/bits"
)

const (
	prime1 uint32 = 0x9e3779b1
	prime2 uint32 = 0x85ebca77
	prime3 uint32 = 0xc2b2ae3d
	prime4 uint32 = 0x27d4eb2f
	prime5 uint32 = 0x165667b1
)

// checksum is XXH32 with seed 0, as frames hold it.
func checksum(p []byte) []byte {
	h, size := prime5, uint32(len(p))
	if len(p) >= 16 {
		lanes := [4]uint32{prime1, prime2, 0, prime1}
		for lanes[0], lanes[3] = lanes[0]+lanes[1], -lanes[3]; len(p) >= 16; p = p[16:] {
			for i, lane := range lanes {
				lanes[i] = bits.RotateLeft32(lane+binary.LittleEndian.Uint32(p[4*i:])*prime2, 13) * prime1
			}
		}
		h = 0
		for i, by := range [...]int{1, 7, 12, 18} {
			h += bits.RotateLeft32(lanes[i], by)
		}
	}
	for h += size; len(p) >= 4; p = p[4:] {
		h = bits.RotateLeft32(h+binary.LittleEndian.Uint32(p)*prime3, 17) * prime4
	}
	for _, c := range p {
		h = bits.RotateLeft32(h+uint32(c)*prime5, 11) * prime1
	}
	h = (h ^ h>>15) * prime2
	h = (h ^ h>>13) * prime3
	return binary.LittleEndian.AppendUint32(nil, h^h>>16)
}
