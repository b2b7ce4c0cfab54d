package erofs

import (
	"encoding/binary"
	"iter"
)

const direntSize = 12

// direntTypes gives a directory entry's type for the top four bits of a mode.
var direntTypes = [16]uint8{
	typeRegular >> 12: 1, typeDir >> 12: 2, typeChar >> 12: 3, typeBlock >> 12: 4,
	typeFIFO >> 12: 5, typeSocket >> 12: 6, typeSymlink >> 12: 7,
}

// dirBlocks cuts a directory into runs of entries that fill a block each, and
// yields each run with the bytes that it takes.
func dirBlocks(entries []entry) iter.Seq2[[]entry, int64] {
	return func(yield func([]entry, int64) bool) {
		for len(entries) > 0 {
			count, used := 0, int64(0)
			for ; count < len(entries); count++ {
				size := direntSize + int64(len(entries[count].name))
				if used+size > BlockSize {
					break
				}
				used += size
			}
			if !yield(entries[:count], used) {
				return
			}
			entries = entries[count:]
		}
	}
}

// dirSize is the length of a directory's data, up to the last name's end.
func dirSize(entries []entry) int64 {
	var size int64
	for _, used := range dirBlocks(entries) {
		size = roundUp(size, BlockSize) + used
	}
	return size
}

// encodeDir returns a directory's data: in each block, the fixed parts of its
// entries and then their names.
func encodeDir(entries []entry) []byte {
	var data []byte
	for run := range dirBlocks(entries) {
		data = pad(data, BlockSize)
		nameAt := len(run) * direntSize
		for _, e := range run {
			data = binary.LittleEndian.AppendUint64(data, e.node.id())
			data = binary.LittleEndian.AppendUint16(data, uint16(nameAt))
			data = append(data, direntTypes[e.node.fileType()>>12], 0)
			nameAt += len(e.name)
		}
		for _, e := range run {
			data = append(data, e.name...)
		}
	}
	return data
}

// pad appends zeros to b up to a multiple of unit.
func pad(b []byte, unit int64) []byte {
	size := int64(len(b))
	return append(b, make([]byte, roundUp(size, unit)-size)...)
}
