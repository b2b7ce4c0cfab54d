package erofs

import (
	"context"
	"encoding/binary"
	"fmt"
	"slices"
)

// Version is a version of the composefs format.
type Version uint32

// The versions. They differ in how a directory that holds whiteouts is marked.
const (
	Version0 Version = 0
	Version1 Version = 1
)

const (
	composefsMagic = 0xd078629a
	headerVersion  = 1
	flagHasACL     = 1

	// maxInlineContent bounds a file without a Backing, as in mkcomposefs.
	maxInlineContent = 5000
)

// Composefs returns the composefs image of a tree, byte for byte as the C
// mkcomposefs writes it for that version. An image is known by its digest, so
// every choice that the EROFS format leaves open is fixed here for good.
func Composefs(ctx context.Context, root *Inode, version Version) ([]byte, error) {
	if version > Version1 {
		return nil, fmt.Errorf("unknown composefs format version %d", version)
	}
	top, err := copyTree(root)
	if err != nil {
		return nil, err
	}
	top.escape(version)
	top.hideObjects()
	nodes := breadthFirst(top)
	for _, n := range nodes {
		switch {
		case n.fileType() != typeRegular || n.Size == 0:
		case n.Backing != nil:
			n.redirect()
		case n.Size > maxInlineContent:
			return nil, n.unfit(fmt.Errorf("a file of more than %d bytes needs a backing file", maxInlineContent))
		}
	}
	p, err := newPlan(nodes, placeInOrder)
	if err != nil {
		return nil, err
	}
	image := make(memory, p.size())
	var flags uint32
	if slices.ContainsFunc(nodes, func(n *node) bool { return n.findXattr(accessACL) >= 0 || n.findXattr(defaultACL) >= 0 }) {
		flags = flagHasACL
	}
	for i, word := range []uint32{composefsMagic, headerVersion, flags, uint32(version)} {
		binary.LittleEndian.PutUint32(image[4*i:], word)
	}
	if err := p.write(ctx, image, 1); err != nil {
		return nil, err
	}
	return image, nil
}

// placeInOrder puts each inode at the first slot after the one before at which
// the kernel can read its tail, which must not cross into another block.
func placeInOrder(nodes []*node) int64 {
	end := int64(firstInodeAt)
	for _, n := range nodes {
		next := roundUp(end, slotSize)
		if n.fileType() == typeSymlink {
			n.offset = placeSymlink(n, next)
		} else {
			n.offset = placeWithTail(n, next)
		}
		end = n.end()
	}
	return end
}

// roomAt is what is left of the block that holds off.
func roomAt(off int64) int64 { return BlockSize - off%BlockSize }

// placeSymlink keeps the inode in the target's block too, for older kernels.
func placeSymlink(n *node, next int64) int64 {
	size := n.headSize() + n.tail
	if size >= BlockSize {
		n.spill()
	}
	if size > roomAt(next) {
		return roundUp(next, BlockSize)
	}
	return next
}

// placeWithTail slides the inode forward until its tail opens the next block.
func placeWithTail(n *node, next int64) int64 {
	if n.tail > BlockSize/2 && !n.chunked {
		n.spill()
	}
	head := n.headSize()
	for _, off := range []int64{next, next + roundUp(roomAt(next+head), slotSize)} {
		if n.tail <= roomAt(off+head) {
			return off
		}
	}
	n.spill()
	return roundUp(next, BlockSize)
}
