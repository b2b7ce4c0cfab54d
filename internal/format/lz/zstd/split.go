package zstd

import (
	"bytes"
	"encoding/binary"
	"io"
	"slices"

	"github.com/sheaf/sheaf/internal/format/lz"
)

// The framing of a part is a list of items. A block's item starts with its
// three header bits, and these are the others.
const (
	itemBytes    = 6
	itemChecksum = 7
	itemFrame    = 8
)

const (
	// maxWindow is what libzstd decodes without being asked for more.
	maxWindow = 128 << 20
	// A longer skippable frame goes among the verbatim bytes.
	maxFramedSkippable = 4096
)

// Splitter cuts a zstd file into parts, with a run for each block. It does not
// check the frames' checksums and sizes.
type Splitter struct {
	out   *lz.Cutter
	coder coder

	inFrame    bool
	began      bool // whether the frame began in this part
	descriptor descriptor
	frame      Frame
	skip       int64 // what is left of a skippable frame
}

// NewSplitter reads a file of the given size from r.
func NewSplitter(r io.Reader, size int64) *Splitter {
	return &Splitter{out: lz.NewCutter(lz.Zstd, r, size), coder: coder{inPart: true}}
}

// Frame is what a frame's header betrays of its encoder.
type Frame struct {
	// Window is how far back it may copy from.
	Window int
	// Bare is set if it has neither a size nor a checksum.
	Bare bool
}

// Frame describes the latest frame.
func (s *Splitter) Frame() Frame { return s.frame }

// Next returns the next part, or [io.EOF] after the last.
func (s *Splitter) Next() (*lz.Part, error) {
	src, err := s.out.Input()
	if err == io.EOF && (s.inFrame || s.skip > 0) { //nolint:errorlint // Input returns it bare
		err = lz.Invalid("truncated")
	}
	if err != nil {
		return nil, err
	}
	r, resumed := &lz.Reader{Rest: src}, s.inFrame
	s.began = false
	for len(r.Rest) > 0 && !s.out.Full(len(src)-len(r.Rest)) && s.out.Size() < s.cutAt() {
		if s.inFrame {
			err = s.block(r)
		} else if !s.skippable(r) {
			err = s.startFrame(r)
		}
		if err != nil {
			return nil, err
		}
	}
	if r.Err != nil {
		return nil, r.Err
	}
	s.out.Part.Chained = resumed || s.inFrame
	keep := 0
	if s.inFrame {
		keep = s.frame.Window
	}
	return s.out.Cut(src[:len(src)-len(r.Rest)], keep)
}

func (s *Splitter) cutAt() int {
	if s.inFrame {
		return lz.PartAtBlock
	}
	return lz.PartAtBreak
}

// skippable takes as much of a skippable frame as fits, if one comes next.
func (s *Splitter) skippable(r *lz.Reader) bool {
	if head := *r; s.skip == 0 {
		if head.Uint(4)&^15 != 0x184d2a50 {
			return false
		}
		s.skip = 8 + int64(head.Uint(4))
	}
	p := r.Take(int(min(s.skip, lz.MaxPartVerbatim)))
	if s.skip -= int64(len(p)); len(p) > maxFramedSkippable {
		s.out.Part.Verbatim = p
	} else {
		s.frameBytes(p)
	}
	return true
}

func (s *Splitter) frameBytes(p []byte) {
	s.out.Frame(itemBytes)
	s.out.FrameBytes(p)
}

// startFrame takes a header and the first block, whose size predicts the header's.
func (s *Splitter) startFrame(r *lz.Reader) error {
	h := readFrameHeader(r)
	if r.Err != nil {
		return r.Err
	}
	window := h.size
	if h.descriptor&singleSegment == 0 {
		window = uint64(8+h.keptFields[0]&7) << (7 + h.keptFields[0]>>3)
	}
	if window > maxWindow {
		return lz.Invalid("the window of %d MiB is over the limit of %d", window>>20, maxWindow>>20)
	}
	sizeLength, _ := h.sizeField()
	s.inFrame, s.began, s.descriptor = true, true, h.descriptor
	s.frame = Frame{Window: int(window), Bare: sizeLength == 0 && h.descriptor&hasChecksum == 0}
	s.coder.startFrame()
	s.out.Restart()
	s.out.Frame(itemFrame, byte(h.descriptor))
	s.out.Frame(h.keptFields...)
	sizeAt, start := len(s.out.Framing), s.out.Size()
	err := s.block(r)
	if sizeLength > 0 {
		rest := h.size - uint64(s.out.Size()-start)
		s.out.Framing = slices.Insert(s.out.Framing, sizeAt, binary.AppendUvarint(nil, rest)...)
	}
	return err
}

func (s *Splitter) block(r *lz.Reader) error {
	last, err := s.coder.openBlock(s.out.Builder, r)
	if err != nil {
		return err
	}
	s.out.EndRun()
	if s.inFrame = !last; s.inFrame || s.descriptor&hasChecksum == 0 {
		return nil
	}
	if sum := r.Take(4); s.began && bytes.Equal(sum, checksum(s.out.Plain[s.out.Floor:])) {
		s.out.Frame(itemChecksum)
	} else {
		s.frameBytes(sum)
	}
	return r.Err
}
