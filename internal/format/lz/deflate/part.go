package deflate

import (
	"math/bits"
	"sort"

	"github.com/sheaf/sheaf/internal/format/lz"
)

// sizeRestOfRun is the size of a block that ends with its run. An odd size
// counts symbols, and any other strides.
const sizeRestOfRun = 0

// AppendPart appends the bytes of a part that a [Splitter] gave, to an empty
// dst. The framing is not trusted, and if it is false the bytes are too.
func AppendPart(dst []byte, p *lz.Part) ([]byte, error) {
	if err := checkTokens(p.Tokens); err != nil {
		return nil, err
	}
	w, cur := &lz.BitWriter{Out: dst}, lz.NewPartCursor(p)
	carried := cur.Byte()
	n := uint(bits.Len8(carried >> 1))
	w.Put(uint32(carried)&(1<<n-1), n)
	memberAt, runs := 0, p.Runs
	for len(cur.Rest) > 0 && cur.Going(w.Out, lz.MaxPartPacked) {
		switch item := cur.Byte(); item {
		case itemBytes:
			w.Out = append(w.Align(cur.Byte()), cur.Bytes()...)
			memberAt = cur.Pos
		case itemTrailer:
			w.Out = append(w.Align(cur.Byte()), gzipTrailer(p.Plain[memberAt:cur.Pos])...)
			memberAt = cur.Pos
		default:
			for len(runs) > 0 && runs[0].End <= cur.Pos {
				runs = runs[1:]
			}
			if err := writeItem(w, cur, p.Plain, item, readSize(cur, runs)); err != nil {
				return nil, err
			}
		}
	}
	whole := w.Len() / 8 // the next part carries the bits after these
	return cur.Finish(w.Align(0)[:whole], lz.MaxPartPacked)
}

// readSize returns the plain size of a block that starts in the first of runs.
func readSize(cur *lz.Cursor, runs []lz.Run) int {
	size := cur.Int(2*cur.Left() + 1)
	switch {
	case size&1 != 0:
		return sizeOf(cur, size>>1)
	case size != sizeRestOfRun:
		return min(size>>1, lz.MaxPartPlain/stride+1) * stride
	case len(runs) == 0:
		cur.Fail("block after the last run")
		return 0
	}
	return runs[0].End - cur.Pos
}

// writeItem writes a block, or the piece of one that lies in this part.
func writeItem(w *lz.BitWriter, cur *lz.Cursor, plain []byte, item byte, size int) error {
	kind := item &^ (itemOpen | itemResumed)
	if kind>>1 > blockDynamic || kind>>1 == blockStored && item != kind {
		return lz.Invalid("unknown item %d in the framing", item)
	}
	head := w
	if item&itemResumed != 0 {
		head = new(lz.BitWriter) // an earlier part has written it
	}
	head.Put(uint32(kind), 3)
	if kind>>1 == blockStored {
		writeStored(w, cur, plain, size)
		return nil
	}
	b, lengths := cur.Block(size), &fixedLengths
	if kind>>1 == blockDynamic {
		var h header
		sampled := cur.Int(1) == 1
		if err := h.unframe(head, &cur.Reader, histogramOf(plain, sample(b, sampled))); err != nil {
			return err
		}
		lengths = &h.lengths
	}
	return writeSymbols(w, lengths, plain, b, item&itemOpen == 0)
}

// sample is b, or if sampled the symbols that start in its first stride.
func sample(b lz.Block, sampled bool) lz.Block {
	if !sampled {
		return b
	}
	b.End = min(b.End, b.Start+stride)
	b.Tokens = b.Tokens[:sort.Search(len(b.Tokens), func(i int) bool { return int(b.Tokens[i].Pos) >= b.End })]
	if n := len(b.Tokens); n > 0 {
		b.End = max(b.End, b.Tokens[n-1].End())
	}
	return b
}
