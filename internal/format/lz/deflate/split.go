package deflate

import (
	"bytes"
	"encoding/binary"
	"io"
	"slices"

	"github.com/sheaf/sheaf/internal/format/lz"
)

// The framing of a part is a list of items. A block's item starts with its
// three header bits and these flags.
const (
	itemOpen    = 8  // the block goes on in the next part
	itemResumed = 16 // it began in an earlier one
)

// The other items, in the place of the reserved block type.
const (
	itemBytes   = 6
	itemTrailer = 7
)

// stride is how many plain bytes the fast encoders written in Go take at a
// time. Their blocks hold a multiple of it, with a code made for the first.
const stride = maxStored

// cutInBlock is the size at which a part ends inside a block.
const cutInBlock = 24 * stride

// Splitter cuts a gzip file into parts, each of which can be written alone.
// It does not check the members' checksums.
type Splitter struct {
	out     *lz.Cutter
	decoder decoder
	in      lz.BitReader

	inMember   bool
	memberAt   int // the member's start in the part, or -1 if it began earlier
	runAt      int // the run's start in the part
	sizeAt     int // where the framing has the size of the run's latest block
	open       bool
	kind       byte         // the header bits of the latest block
	headerBits lz.BitReader // its header, if it is dynamic
	headerEnd  int
}

// NewSplitter reads a file of the given size from r.
func NewSplitter(r io.Reader, size int64) *Splitter {
	return &Splitter{out: lz.NewCutter(lz.Gzip, r, size)}
}

// Next returns the next part, or [io.EOF] after the last.
func (s *Splitter) Next() (*lz.Part, error) {
	src, err := s.out.Input()
	if err == io.EOF && s.inMember { //nolint:errorlint // Input returns it bare
		err = lz.Invalid("truncated")
	}
	if err != nil {
		return nil, err
	}
	// The part takes over the bits that the last one left short of a byte.
	carried := s.in.Pos % 8
	s.in, s.memberAt, s.runAt = lz.BitReader{Src: src}, -1, 0
	s.out.Frame(byte(1<<carried | s.in.Get(carried)))
	for cut := false; !cut && !s.out.Full(s.in.Pos/8); {
		if s.inMember {
			cut, err = s.block()
		} else {
			cut, err = s.startMember()
		}
		if err != nil {
			return nil, err
		}
	}
	s.endRun()
	return s.out.Cut(src[:s.in.Pos/8], maxDistance)
}

// startMember takes a header, or the zeros with which some programs pad a
// file. It reports whether the part ends here.
func (s *Splitter) startMember() (cut bool, err error) {
	rest := s.in.Src[s.in.Pos/8:]
	if len(rest) == 0 || s.out.Size() >= lz.PartAtBreak {
		return true, nil
	}
	rest = rest[:min(len(rest), lz.MaxPartFraming/4)]
	if zeros := len(rest) - len(bytes.TrimLeft(rest, "\x00")); zeros > 0 {
		s.frameBytes(0, rest[:zeros])
		return false, nil
	}
	r := &lz.Reader{Rest: rest}
	r.Expect([]byte(gzipMagic), "no gzip magic")
	header := gzipHeader(r)
	if r.Err != nil {
		return false, r.Err
	}
	s.frameBytes(0, rest[:len(gzipMagic)+len(header)])
	s.out.Restart()
	s.inMember, s.memberAt = true, s.out.Size()
	return false, nil
}

// frameBytes takes p from the input as it is, after the padding bits pad.
func (s *Splitter) frameBytes(pad byte, p []byte) {
	s.out.Frame(itemBytes, pad)
	s.out.FrameBytes(p)
	s.in.Pos += 8 * len(p)
}

func (s *Splitter) endMember() error {
	s.endRun()
	pad := byte(s.in.Get(-s.in.Pos & 7))
	r := lz.Reader{Rest: s.in.Src[s.in.Pos/8:]}
	trailer := r.Take(8)
	s.inMember = false
	if s.memberAt >= 0 && bytes.Equal(trailer, gzipTrailer(s.out.Plain[s.out.Floor:])) {
		s.out.Frame(itemTrailer, pad)
		s.in.Pos += 8 * len(trailer)
	} else {
		s.frameBytes(pad, trailer)
	}
	return r.Err
}

// endRun ends the run unless it is empty. Its last block then needs no size.
func (s *Splitter) endRun() {
	if s.out.Size() == s.runAt {
		return
	}
	_, n := binary.Uvarint(s.out.Framing[s.sizeAt:])
	s.out.Framing = slices.Replace(s.out.Framing, s.sizeAt, s.sizeAt+n, sizeRestOfRun)
	s.out.EndRun()
	s.runAt = s.out.Size()
}

// block takes a block, or as much of it as fits, and reports whether the part ends there.
func (s *Splitter) block() (cut bool, err error) {
	before := s.out.Size()
	if !s.open {
		s.kind = byte(s.in.Get(3))
	}
	switch s.kind >> 1 {
	case blockStored:
		err = s.stored()
	case blockFixed, blockDynamic:
		err = s.coded()
	default:
		err = lz.Invalid("reserved block type")
	}
	switch {
	case err != nil || s.open:
		return true, err
	case s.kind&1 != 0:
		return s.out.Size() > lz.PartAtBlock, s.endMember()
	case s.out.Size() == before:
		// Encoders write an empty block when they are told to flush.
		s.endRun()
		return s.out.Size() >= lz.PartAtBreak, nil
	}
	return s.out.Size() > lz.PartAtBlock, nil
}

func (s *Splitter) stored() error {
	pad, contents, err := readStored(&s.in)
	if err != nil {
		return err
	}
	s.out.Frame(s.kind)
	s.frameSize(len(contents), len(contents))
	s.out.Frame(pad)
	return s.out.Literals(contents)
}

func (s *Splitter) coded() error {
	out, item, dynamic := s.out, s.kind, s.kind>>1 == blockDynamic
	if s.open {
		item |= itemResumed
	} else {
		s.headerBits = s.in
		if err := s.decoder.readCodes(&s.in, dynamic); err != nil {
			return err
		}
		s.headerEnd = s.in.Pos
	}
	start, firstToken := len(out.Plain), len(out.Tokens)
	symbols, open, err := s.decoder.decode(out.Builder, &s.in, start+cutInBlock-out.Size())
	if err != nil {
		return err
	}
	if s.open = open; open {
		item |= itemOpen
		s.keepHeader()
	}
	out.Frame(item)
	s.frameSize(len(out.Plain)-start, symbols)
	if dynamic {
		s.frameHeader(lz.Block{Start: start, End: len(out.Plain), Tokens: out.Tokens[firstToken:]})
	}
	return nil
}

// keepHeader copies the header out of the input, which the next part replaces.
func (s *Splitter) keepHeader() {
	var w lz.BitWriter
	copyBits(&w, s.headerBits, s.headerEnd)
	s.headerEnd = w.Len()
	s.headerBits = lz.BitReader{Src: w.Align(0)}
}

// frameSize records the size of a block in the unit that is likely to repeat.
func (s *Splitter) frameSize(size, symbols int) {
	if size > 0 {
		s.sizeAt = len(s.out.Framing)
	}
	if size > 0 && size%stride == 0 {
		s.out.FrameInt(size / stride << 1)
	} else {
		s.out.FrameInt(symbols<<1 | 1)
	}
}

// frameHeader records a dynamic header, guessed from all of b or from its first stride.
func (s *Splitter) frameHeader(b lz.Block) {
	var best []byte
	for _, sampled := range []byte{1, 0} {
		if sampled == 1 && b.End-b.Start <= stride || len(best) == 1+flawless {
			continue
		}
		framing := s.decoder.header.framing(s.headerBits, s.headerEnd, histogramOf(s.out.Plain, sample(b, sampled == 1)))
		if best == nil || len(framing) < len(best) {
			best = append([]byte{sampled}, framing...)
		}
	}
	s.out.Frame(best...)
}
