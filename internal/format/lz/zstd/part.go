package zstd

import (
	"encoding/binary"

	"github.com/sheaf/sheaf/internal/format/lz"
)

// PartWriter writes the parts that a [Splitter] gave. The chained ones must go
// through one writer in order, since blocks reuse the tables of earlier ones.
// The zero value is ready for use.
type PartWriter struct{ coder coder }

// Append appends the bytes of p to an empty dst. The framing is not trusted,
// and if it is false the bytes are too.
func (w *PartWriter) Append(dst []byte, p *lz.Part) (_ []byte, err error) {
	c, cur := &w.coder, lz.NewPartCursor(p)
	if c.inPart = true; !p.Chained {
		c.startFrame()
	}
	frameAt, runs := 0, p.Runs
	for len(cur.Rest) > 0 && cur.Going(dst, lz.MaxPartPacked) {
		switch item := cur.Int(itemFrame); {
		case item == itemBytes:
			dst = append(dst, cur.Bytes()...)
		case item == itemChecksum:
			dst = append(dst, checksum(p.Plain[frameAt:cur.Pos])...)
			frameAt = cur.Pos
		case len(runs) == 0:
			cur.Fail("block after the last run")
		case item == itemFrame:
			dst = unframeHeader(&cur.Reader, runs[0].End-cur.Pos).appendTo(dst, &cur.Reader)
			frameAt = cur.Pos
			c.startFrame()
		default:
			if dst, err = c.writeSized(dst, cur, p.Plain, item, runs[0].End-cur.Pos); err != nil {
				return nil, err
			}
			runs = runs[1:]
		}
	}
	return cur.Finish(dst, lz.MaxPartPacked)
}

// unframeHeader reads the header of a frame whose first block has so many plain bytes.
func unframeHeader(r *lz.Reader, firstBlock int) frameHeader {
	d := descriptor(r.Byte())
	h := frameHeader{descriptor: d, keptFields: r.Take(d.kept())}
	if length, _ := d.sizeField(); length > 0 {
		rest, n := binary.Uvarint(r.Rest)
		if r.Take(n); n == 0 {
			r.Fail("truncated")
		}
		h.size = uint64(firstBlock) + rest
	}
	return h
}
