package erofs

import (
	"encoding/binary"
	"fmt"
	"slices"
	"time"
)

const (
	superblockAt   = 1024
	superblockSize = 128
	firstInodeAt   = superblockAt + superblockSize

	magic = 0xe0f5e1e2
	// The compatible features in use: inodes have an mtime, and xattrs a filter.
	features = 0x2 | 0x4
)

// plan is an image with every byte's place decided, and none written yet.
type plan struct {
	nodes    []*node // the root first
	epoch    time.Time
	xattrs   []byte // the shared table
	xattrsAt int64
	blocks   int64
}

// newPlan lays nodes out. place gives each its offset, spills the tails that
// are not to be inline, and returns where the inodes end.
func newPlan(nodes []*node, place func([]*node) int64) (*plan, error) {
	xattrs, err := shareXattrs(nodes)
	if err != nil {
		return nil, err
	}
	oldest := slices.MinFunc(nodes, func(a, b *node) int { return a.Mtime.Compare(b.Mtime) })
	p := &plan{nodes: nodes, epoch: oldest.Mtime, xattrs: xattrs}
	for _, n := range nodes {
		n.measure(p.epoch)
	}
	p.xattrsAt = roundUp(place(nodes), slotSize)
	p.blocks = roundUp(p.xattrsAt+int64(len(xattrs)), BlockSize) / BlockSize
	for _, n := range nodes {
		if n.blocks > 0 {
			n.block = p.blocks
			p.blocks += n.blocks
		}
		if p.blocks > maxBlocks {
			return nil, n.unfit(fmt.Errorf("the image exceeds the limit of %d blocks", uint32(maxBlocks)))
		}
	}
	return p, nil
}

func (p *plan) size() int64 { return p.blocks * BlockSize }

// superblock has no UUID and no time of writing, which would differ between runs.
func (p *plan) superblock() []byte {
	le := binary.LittleEndian
	b := make([]byte, superblockSize)
	le.PutUint32(b[0:], magic)
	le.PutUint32(b[8:], features)
	b[12] = minChunk // log2 of the block size
	le.PutUint16(b[14:], uint16(p.nodes[0].id()))
	le.PutUint64(b[16:], uint64(len(p.nodes)))
	le.PutUint64(b[24:], uint64(p.epoch.Unix()))
	le.PutUint32(b[32:], uint32(p.epoch.Nanosecond()))
	le.PutUint32(b[36:], uint32(p.blocks))
	le.PutUint32(b[44:], uint32(p.xattrsAt/BlockSize))
	return b
}
