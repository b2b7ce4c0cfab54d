package fsverity

import (
	"bytes"
	"encoding/binary"
	"sync"
)

// The size of a Merkle tree block.
const (
	LogBlockSize = 12
	BlockSize    = 1 << LogBlockSize
)

var zeroBlock [BlockSize]byte

// zeroSums spares hashing the holes of sparse files.
var zeroSums = sync.OnceValue(func() [3][]byte {
	return [3][]byte{SHA256: SHA256.appendSum(nil, zeroBlock[:]), SHA512: SHA512.appendSum(nil, zeroBlock[:])}
})

// Hash computes a Digest from a stream, in memory that does not grow with it.
type Hash struct {
	algorithm Algorithm
	size      uint64
	// levels[0] is the data not yet hashed, and levels[n] the hashes of the
	// blocks of level n-1. Each holds at most one block.
	levels [][]byte
}

// New starts a digest.
func New(a Algorithm) *Hash {
	return &Hash{algorithm: a, levels: [][]byte{make([]byte, 0, BlockSize)}}
}

// Sum returns the digest of data.
func Sum(a Algorithm, data []byte) Digest {
	h := New(a)
	_, _ = h.Write(data)
	return h.Finish()
}

// Write never fails.
func (h *Hash) Write(p []byte) (int, error) {
	total := len(p)
	h.size += uint64(total)
	for len(p) > 0 {
		if len(h.levels[0]) == 0 && len(p) >= BlockSize {
			h.push(1, p[:BlockSize])
			p = p[BlockSize:]
			continue
		}
		n := min(len(p), BlockSize-len(h.levels[0]))
		h.levels[0], p = append(h.levels[0], p[:n]...), p[n:]
		if len(h.levels[0]) == BlockSize {
			h.flush(0)
		}
	}
	return total, nil
}

// push adds the hash of a whole block to a level.
func (h *Hash) push(level int, block []byte) {
	if level == len(h.levels) {
		h.levels = append(h.levels, make([]byte, 0, BlockSize))
	}
	if len(h.levels[level]) == BlockSize {
		h.flush(level)
	}
	if bytes.Equal(block, zeroBlock[:]) {
		h.levels[level] = append(h.levels[level], zeroSums()[h.algorithm]...)
	} else {
		h.levels[level] = h.algorithm.appendSum(h.levels[level], block)
	}
}

// flush pads a level's block and passes its hash up.
func (h *Hash) flush(level int) {
	held := h.levels[level]
	h.push(level+1, append(held, zeroBlock[len(held):]...))
	h.levels[level] = held[:0]
}

// Finish returns the digest of what was written, and resets h for another file.
func (h *Hash) Finish() Digest {
	// The digest is the hash of the kernel's struct fsverity_descriptor.
	var descriptor [256]byte
	descriptor[0], descriptor[1], descriptor[2] = 1, byte(h.algorithm), LogBlockSize
	binary.LittleEndian.PutUint64(descriptor[8:], h.size)

	if len(h.levels[0]) > 0 {
		h.flush(0)
	}
	level, perBlock := 1, uint64(BlockSize/h.algorithm.Size())
	for blocks := (h.size + BlockSize - 1) / BlockSize; blocks > 1; blocks = (blocks + perBlock - 1) / perBlock {
		h.flush(level)
		level++
	}
	if h.size > 0 {
		copy(descriptor[16:], h.levels[level])
		h.levels[level] = h.levels[level][:0]
	}
	h.size = 0

	d := Digest{algorithm: h.algorithm}
	h.algorithm.appendSum(d.sum[:0], descriptor[:])
	return d
}
