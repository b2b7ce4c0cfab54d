package tree

import (
	"fmt"
	"sync/atomic"
)

// MaxMetadata bounds the memory for an image's entries: their paths, link
// targets and xattrs, and entryCost for each. That is some three million
// ordinary files. Without it, a few kilobytes of compressed headers could ask
// for any amount.
const MaxMetadata = 1 << 30

// MaxSparse bounds the sparse files of an image together. Their holes take
// neither download nor disk, so nothing else would end the work on them.
const MaxSparse = 1 << 40

var errSparse = fmt.Errorf("the image's sparse files exceed the limit of %d GiB in all", MaxSparse>>30)

const entryCost, xattrCost = 256, 48

var errMetadata = fmt.Errorf("the image's names and attributes exceed the limit of %d GiB, which is about three million files", MaxMetadata>>30)

// Budget counts layers that are read side by side towards MaxMetadata and
// MaxSparse. The zero value is a fresh one.
type Budget struct{ spent, sparse atomic.Int64 }

// Spend counts entries, and fails once there are too many.
func (b *Budget) Spend(entries ...Entry) error {
	var cost int
	for _, e := range entries {
		cost += entryCost + len(e.Path) + len(e.Link)
		if e.Inode == nil {
			continue
		}
		cost += len(e.Inode.Target)
		for _, x := range e.Inode.Xattrs {
			cost += xattrCost + len(x.Name) + len(x.Value)
		}
	}
	if b.spent.Add(int64(cost)) > MaxMetadata {
		return errMetadata
	}
	return nil
}
