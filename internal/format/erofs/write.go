package erofs

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"slices"

	"golang.org/x/sync/errgroup"
)

// Output receives an image. It has the image's size already and reads as
// zeros. Its methods are called concurrently, on ranges that do not overlap.
type Output interface {
	io.WriterAt
	// Place puts the first length bytes of src at off. Both numbers are
	// multiples of BlockSize, so that the blocks can be shared, not copied.
	Place(off int64, src File, length int64) error
}

// batchSize is how much of the inode area one worker fills and writes at once.
const batchSize = 256 << 10

// ErrShort says that a file's content ended before its size.
var ErrShort = errors.New("the content is shorter than its recorded size")

// write opens each file once, in memory that does not grow with the content.
func (p *plan) write(ctx context.Context, out Output, workers int) error {
	group, ctx := errgroup.WithContext(ctx)
	group.SetLimit(max(workers, 1))
	rest := slices.SortedFunc(slices.Values(p.nodes), func(a, b *node) int { return cmp.Compare(a.offset, b.offset) })
	for len(rest) > 0 {
		count := slices.IndexFunc(rest, func(n *node) bool { return n.offset >= rest[0].offset+batchSize })
		if count < 0 {
			count = len(rest)
		}
		batch := rest[:count]
		rest = rest[count:]
		group.Go(func() error { return p.writeBatch(ctx, out, batch) })
	}
	if err := group.Wait(); err != nil {
		return err
	}
	if _, err := out.WriteAt(p.xattrs, p.xattrsAt); err != nil {
		return err
	}
	_, err := out.WriteAt(p.superblock(), superblockAt)
	return err
}

func (p *plan) writeBatch(ctx context.Context, out Output, nodes []*node) error {
	if err := ctx.Err(); err != nil {
		return err
	}
	start := nodes[0].offset
	area := make([]byte, nodes[len(nodes)-1].end()-start)
	for _, n := range nodes {
		if err := ctx.Err(); err != nil {
			return err
		}
		record := area[n.offset-start : n.end()-start]
		head := n.appendXattrs(n.appendInode(record[:0]), p.xattrsAt%BlockSize)
		if err := n.writeData(out, record[len(head):]); err != nil {
			return fmt.Errorf("%q: %w", n.path(), err)
		}
	}
	_, err := out.WriteAt(area, start)
	return err
}

// writeData writes n's blocks to out, and its tail into tail.
func (n *node) writeData(out Output, tail []byte) error {
	var data []byte
	switch {
	case n.chunked: // every chunk's address is -1, a hole
		data = bytes.Repeat([]byte{0xff}, int(n.blocks*BlockSize+n.tail))
	case n.fileType() == typeDir:
		data = encodeDir(n.entries)
	case n.fileType() == typeSymlink:
		data = []byte(n.Target)
	case n.Size > 0:
		return n.writeContent(out, tail)
	}
	inBlocks := len(data) - len(tail)
	copy(tail, data[inBlocks:])
	if inBlocks == 0 {
		return nil
	}
	_, err := out.WriteAt(data[:inBlocks], n.block*BlockSize)
	return err
}

func (n *node) writeContent(out Output, tail []byte) error {
	if n.Open == nil {
		return fmt.Errorf("%w: it has none", ErrShort)
	}
	src, err := n.Open()
	if err != nil {
		return err
	}
	defer src.Close()
	whole := n.Size / BlockSize * BlockSize
	if whole > 0 {
		if err := out.Place(n.block*BlockSize, src, whole); err != nil {
			return err
		}
	}
	if whole == n.Size {
		return nil
	}
	if len(tail) > 0 {
		return ReadFull(src, tail, whole)
	}
	spilled := make([]byte, n.Size-whole)
	if err := ReadFull(src, spilled, whole); err != nil {
		return err
	}
	_, err = out.WriteAt(spilled, n.block*BlockSize+whole)
	return err
}

// ReadFull fills p from src at off. If src ends before that, it returns ErrShort.
func ReadFull(src io.ReaderAt, p []byte, off int64) error {
	switch n, err := src.ReadAt(p, off); {
	case n == len(p):
		return nil
	case errors.Is(err, io.EOF):
		return ErrShort
	default:
		return err
	}
}

// memory is an Output for an image that holds little but metadata.
type memory []byte

func (m memory) WriteAt(p []byte, off int64) (int, error) { return copy(m[off:], p), nil }

func (m memory) Place(off int64, src File, length int64) error {
	return ReadFull(src, m[off:off+length], 0)
}
