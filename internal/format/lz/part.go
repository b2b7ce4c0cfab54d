package lz

import (
	"bufio"
	"errors"
	"hash/crc32"
	"io"
	"slices"
)

// Limits of a [Part].
const (
	// MaxPartPlain bounds its plain bytes.
	MaxPartPlain = 13 << 17
	// MaxPartFraming bounds its framing, and the number of its runs.
	MaxPartFraming = 512 << 10
	// MaxPartVerbatim bounds its verbatim bytes.
	MaxPartVerbatim = 1 << 20
	// MaxPartPacked bounds the bytes that it is written as, verbatim ones aside.
	MaxPartPacked = 5 << 20
)

// Part is a piece of a compressed file of any size, taken apart. Writing the
// parts in turn gives the file. docs/formats/layer-parse.md specifies them.
//
// Its tokens may copy from earlier parts, which a writer never needs to see.
// In zstd, their Alt is the repeat code from 1 to 3, or 0 for a distance that
// is spelt out.
type Part struct {
	Stream
	// Runs divide the plain bytes. No token crosses the end of one.
	Runs []Run
	// Verbatim bytes follow what the part is written as.
	Verbatim []byte
	// Chained is set if the part shares a zstd frame with another.
	Chained bool
	// Check is the [Checksum] of the part's bytes in the file.
	Check uint32
}

// Checksum extends the CRC-32C sum with p.
func Checksum(sum uint32, p []byte) uint32 {
	return crc32.Update(sum, crc32.MakeTable(crc32.Castagnoli), p)
}

// Run is plain bytes that the encoder is thought to have matched in one go.
type Run struct {
	End int
	// Fresh is set at the start of a gzip member or a zstd frame.
	Fresh bool
}

// NewPartCursor returns a cursor at the start of p, whose tokens and runs must
// be in order and inside its plain bytes.
func NewPartCursor(p *Part) *Cursor {
	return &Cursor{Reader: Reader{Rest: p.Framing}, Tokens: p.Tokens, size: len(p.Plain)}
}

// Cutter collects one [Part] after another while a family decodes a file.
type Cutter struct {
	// Builder's plain bytes start with those that tokens may still copy from.
	*Builder
	// Part holds the fields that the builder does not.
	Part  Part
	in    *bufio.Reader
	start int  // of the part in the builder's plain bytes
	fresh bool // whether the next run is
}

// Sizes at which a family ends a part.
const (
	// PartAtBreak applies where the encoder itself stopped or started again.
	PartAtBreak = 512 << 10
	// PartAtBlock applies at the end of any other block.
	PartAtBlock = 1 << 20

	partInput = 5 << 18
)

// NewCutter reads a file of the family f and the given size from r.
func NewCutter(f Family, r io.Reader, size int64) *Cutter {
	return &Cutter{
		Builder: NewBuilder(f, Options{MaxPlain: MaxPlain}),
		in:      bufio.NewReaderSize(r, int(min(size, MaxPartPacked))),
	}
}

// Input returns enough of the file for any part, or [io.EOF] at its end.
func (c *Cutter) Input() ([]byte, error) {
	src, err := c.in.Peek(c.in.Size())
	if errors.Is(err, io.EOF) && len(src) > 0 {
		return src, nil
	}
	return src, err
}

// Size is the number of plain bytes in the part so far.
func (c *Cutter) Size() int { return len(c.Plain) - c.start }

// Full reports whether a part that has taken so much input must end, whatever its size.
func (c *Cutter) Full(taken int) bool {
	return taken >= partInput || len(c.Framing) >= MaxPartFraming/2 || len(c.Part.Verbatim) > 0
}

// Restart says that a member or frame starts here.
func (c *Cutter) Restart() { c.Floor, c.fresh = len(c.Plain), true }

// EndRun makes a run of the plain bytes since the last.
func (c *Cutter) EndRun() {
	c.Part.Runs = append(c.Part.Runs, Run{End: c.Size(), Fresh: c.fresh})
	c.fresh = false
}

// Cut returns the part, which took these bytes of the input, and starts the
// next, whose tokens may copy from window bytes back.
func (c *Cutter) Cut(taken []byte, window int) (*Part, error) {
	p := c.Part
	p.Check = Checksum(0, taken)
	p.Stream = Stream{Family: c.Family, Plain: slices.Clone(c.Plain[c.start:]), Tokens: slices.Clone(c.Tokens), Framing: c.Framing}
	p.Verbatim = slices.Clone(p.Verbatim)
	for i := range p.Tokens {
		p.Tokens[i].Pos -= uint32(c.start)
	}
	// Waiting until half as much again has gathered keeps the copying linear.
	if spare := len(c.Plain) - window; spare > window/2 {
		c.Plain = c.Plain[:copy(c.Plain, c.Plain[spare:])]
		c.Floor = max(c.Floor-spare, 0)
	}
	c.Part, c.Tokens, c.Framing, c.start = Part{}, c.Tokens[:0], nil, len(c.Plain)
	_, err := c.in.Discard(len(taken))
	return &p, err
}
