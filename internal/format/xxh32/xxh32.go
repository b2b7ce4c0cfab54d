// Package xxh32 owns the 32-bit xxHash. The libraries at hand have only the
// 64-bit one.
package xxh32

import (
	"encoding/binary"
	"math/bits"
)

// Sum hashes data.
func Sum(data []byte, seed uint32) uint32 {
	const p1, p2, p3, p4, p5 uint32 = 0x9e3779b1, 0x85ebca77, 0xc2b2ae3d, 0x27d4eb2f, 0x165667b1
	word := func() uint32 {
		w := binary.LittleEndian.Uint32(data)
		data = data[4:]
		return w
	}
	sum := uint32(len(data))
	if len(data) < 16 {
		sum += seed + p5
	} else {
		lanes := [4]uint32{seed + p1 + p2, seed + p2, seed, seed - p1}
		for len(data) >= 16 {
			for i := range lanes {
				lanes[i] = bits.RotateLeft32(lanes[i]+word()*p2, 13) * p1
			}
		}
		for i, turn := range [4]int{1, 7, 12, 18} {
			sum += bits.RotateLeft32(lanes[i], turn)
		}
	}
	for len(data) >= 4 {
		sum = bits.RotateLeft32(sum+word()*p3, 17) * p4
	}
	for _, b := range data {
		sum = bits.RotateLeft32(sum+uint32(b)*p5, 11) * p1
	}
	sum = (sum ^ sum>>15) * p2
	sum = (sum ^ sum>>13) * p3
	return sum ^ sum>>16
}
