package erofs

import (
	"context"
	"slices"
)

// Options says how a Filesystem will be used.
type Options struct {
	// OverlayLayer escapes the tree's own whiteouts and overlay xattrs, as in a
	// composefs image, for a filesystem that overlayfs will have as a layer.
	OverlayLayer bool
}

// Filesystem is a whole filesystem, laid out and ready to be written. The
// whole blocks of each file are contiguous and aligned, so that they can be
// reflinks; what is left of the file goes inline, after its inode.
type Filesystem struct{ plan *plan }

// NewFilesystem lays a tree out. It opens no file.
func NewFilesystem(root *Inode, opts Options) (*Filesystem, error) {
	top, err := copyTree(root)
	if err != nil {
		return nil, err
	}
	if opts.OverlayLayer {
		top.escape(Version1)
	}
	p, err := newPlan(breadthFirst(top), placePacked)
	if err != nil {
		return nil, err
	}
	return &Filesystem{p}, nil
}

// Size is the length of the image.
func (f *Filesystem) Size() int64 { return f.plan.size() }

// Placed is how much of the image is written through Output.Place.
func (f *Filesystem) Placed() int64 {
	var total int64
	for _, n := range f.plan.nodes {
		if n.fileType() == typeRegular {
			total += n.Size / BlockSize * BlockSize
		}
	}
	return total
}

// Write writes the image, reading up to workers files at a time. The bytes do
// not depend on that number.
func (f *Filesystem) Write(ctx context.Context, out Output, workers int) error {
	return f.plan.write(ctx, out, workers)
}

// openBlocks is how many partly filled blocks placePacked chooses from. More
// would waste less, and scatter the inodes of a directory further.
const openBlocks = 32

// placePacked puts each inode, with its tail, in the fullest recent block that
// has room. Tails are all that a reflinked image costs, and placing them in
// order would waste a third as much again.
func placePacked(nodes []*node) int64 {
	free := []int64{firstInodeAt} // the first unused slot of each open block
	end := int64(BlockSize)
	for _, n := range nodes {
		if n.headSize()+n.tail > BlockSize {
			n.spill()
		}
		size := roundUp(n.headSize()+n.tail, slotSize)
		best := -1
		for i, off := range free {
			if size <= roomAt(off) && (best < 0 || roomAt(off) < roomAt(free[best])) {
				best = i
			}
		}
		if best < 0 {
			free, best = append(free, end), len(free)
			end += roundUp(size, BlockSize)
		}
		n.offset = free[best]
		if free[best] += size; free[best]%BlockSize == 0 {
			free = slices.Delete(free, best, best+1)
		} else if len(free) > openBlocks {
			free = slices.Delete(free, 0, 1)
		}
	}
	return end
}
