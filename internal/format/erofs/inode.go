package erofs

import (
	"encoding/binary"
	"math"
	"math/bits"
	"time"
)

const (
	// slotSize is the unit of an inode's place, and the size of a compact one.
	slotSize     = 32
	extendedSize = 64

	// The ways in which an inode's data is stored.
	layoutBlocks = 0
	layoutTail   = 2 // whole blocks, and the rest after the inode
	layoutChunks = 4

	// The powers of two that a chunk's size may be.
	minChunk = 12
	maxChunk = minChunk + 31
)

// id is the number by which directories and the superblock refer to n.
func (n *node) id() uint64 { return uint64(n.offset / slotSize) }

// headSize is the size of an inode and its xattrs: all but the tail.
func (n *node) headSize() int64 {
	if n.compact {
		return slotSize + n.xattrSize()
	}
	return extendedSize + n.xattrSize()
}

func (n *node) end() int64 { return n.offset + n.headSize() + n.tail }

// chunkBits gives the smallest chunk size that covers the file, or the largest there is.
func (n *node) chunkBits() int {
	return min(max(bits.Len64(uint64(n.Size-1)), minChunk), maxChunk)
}

// measure divides n's data into whole blocks and a tail. An inode whose mtime
// is the image's epoch need not store it, and can be compact.
func (n *node) measure(epoch time.Time) {
	switch n.fileType() {
	case typeRegular:
	case typeDir:
		n.Size = dirSize(n.entries)
	case typeSymlink:
		n.Size = int64(len(n.Target))
	default:
		n.Size = 0
	}
	n.blocks, n.tail = n.Size/BlockSize, n.Size%BlockSize
	if n.chunked {
		n.blocks, n.tail = 0, 4*((n.Size-1)>>n.chunkBits()+1)
	}
	n.compact = n.Mtime.Equal(epoch) && n.Size <= math.MaxUint32 && max(n.links, n.UID, n.GID) <= math.MaxUint16
}

// spill moves the tail to a data block of its own.
func (n *node) spill() {
	if n.tail == 0 {
		return
	}
	n.blocks, n.tail = n.blocks+1, 0
	if n.fileType() == typeDir {
		n.Size = n.blocks * BlockSize
	}
}

// appendInode encodes the fixed part of an inode.
func (n *node) appendInode(b []byte) []byte {
	layout, where := uint16(layoutBlocks), uint32(n.block)
	switch kind := n.fileType(); {
	case n.chunked:
		layout, where = layoutChunks, where&^0xffff|uint32(n.chunkBits()-minChunk)
	case n.tail > 0:
		layout = layoutTail
	case kind == typeChar || kind == typeBlock:
		where = n.Minor&0xff | n.Major<<8 | n.Minor>>8<<20
	}
	var xattrWords uint16
	if size := n.xattrSize(); size > 0 {
		xattrWords = uint16((size-xattrHeaderSize)/4 + 1)
	}

	le := binary.LittleEndian
	var f [extendedSize]byte
	le.PutUint16(f[0:], layout<<1)
	le.PutUint16(f[2:], xattrWords)
	le.PutUint16(f[4:], uint16(n.Mode))
	le.PutUint32(f[16:], where)
	le.PutUint32(f[20:], n.number)
	if n.compact {
		le.PutUint16(f[6:], uint16(n.links))
		le.PutUint32(f[8:], uint32(n.Size))
		le.PutUint16(f[24:], uint16(n.UID))
		le.PutUint16(f[26:], uint16(n.GID))
		return append(b, f[:slotSize]...)
	}
	f[0] |= 1
	le.PutUint64(f[8:], uint64(n.Size))
	le.PutUint32(f[24:], n.UID)
	le.PutUint32(f[28:], n.GID)
	le.PutUint64(f[32:], uint64(n.Mtime.Unix()))
	le.PutUint32(f[40:], uint32(n.Mtime.Nanosecond()))
	le.PutUint32(f[44:], n.links)
	return append(b, f[:]...)
}
