package xz

import (
	"bufio"
	"crypto/sha256"
	"encoding/binary"
	"errors"
	"fmt"
	"hash"
	"hash/crc32"
	"hash/crc64"
	"io"
	"slices"

	"github.com/sheaf/sheaf/internal/format/lz"
)

const (
	// MaxDictionary is the largest that Decompress accepts: that of xz -9.
	MaxDictionary = 64 << 20
	// slideEvery is how far the window runs past the dictionary before it moves.
	slideEvery = 8 << 20
)

var (
	// ErrDictionary means that a block asks for more memory than is allowed.
	ErrDictionary = lz.Invalid("dictionary over the limit")
	// ErrTruncated means that the input ends inside a stream.
	ErrTruncated = lz.Invalid("truncated")
)

// Decompress writes out the one xz stream in r, holding no more of it than its
// dictionary. Unlike Open, it takes no branch filters. What it wrote before an
// error has not been checked.
func Decompress(w io.Writer, r io.Reader) error {
	s := streamReader{in: bufio.NewReaderSize(r, 2*maxChunkPacked), maxDictionary: MaxDictionary}
	return s.readStream(w)
}

// DecompressAll is Decompress for a file: any number of streams, each of which
// zeros may follow, with dictionaries of up to maxDictionary bytes.
func DecompressAll(w io.Writer, r io.Reader, maxDictionary int) error {
	in := bufio.NewReaderSize(r, 2*maxChunkPacked)
	for {
		s := streamReader{in: in, maxDictionary: maxDictionary}
		err := s.readStream(w)
		for next := byte(0); err == nil && next == 0; {
			if next, err = in.ReadByte(); errors.Is(err, io.EOF) {
				return nil
			}
		}
		if err != nil {
			return err
		}
		_ = in.UnreadByte() // it was just read
	}
}

func (s *streamReader) readStream(w io.Writer) error {
	head := s.take(len(checkNone.streamHeader()))
	head.Expect([]byte(magic), "no xz magic")
	s.check = readCheck(head)
	if head.Expect(s.check.streamHeader()[len(magic)+1:], "bad stream header"); head.Err != nil {
		return head.Err
	}
	for {
		next, err := s.in.Peek(1)
		if err != nil || next[0] == 0 {
			break
		}
		if err := s.readBlock(w, 4*int(next[0])+4); err != nil {
			return err
		}
	}
	for trailer := s.trailer(); len(trailer) > 0; {
		n := min(len(trailer), maxChunkPacked)
		if err := s.expect(trailer[:n], "bad index or footer"); err != nil {
			return err
		}
		trailer = trailer[n:]
	}
	return nil
}

type streamReader struct {
	index
	in            *bufio.Reader
	maxDictionary int
	taken         int
}

// take returns the next n bytes, which are valid until the next call.
func (s *streamReader) take(n int) *lz.Reader {
	p, err := s.in.Peek(n)
	if errors.Is(err, io.EOF) {
		err = ErrTruncated
	}
	if err != nil {
		return &lz.Reader{Err: err}
	}
	_, _ = s.in.Discard(n) // they are buffered
	s.taken += n
	return &lz.Reader{Rest: p}
}

func (s *streamReader) expect(want []byte, cause string) error {
	r := s.take(len(want))
	r.Expect(want, cause)
	return r.Err
}

func (s *streamReader) readBlock(w io.Writer, headerSize int) error {
	s.taken = 0
	dictionary, err := s.dictionaryOf(s.take(headerSize))
	if err != nil {
		return err
	}
	digest := s.check.newHash()
	size, err := s.readChunks(io.MultiWriter(w, digest), dictionary)
	if err != nil {
		return err
	}
	sum := digest.Sum(nil)[:len(s.check.sum(nil))]
	if s.check != checkSHA256 {
		slices.Reverse(sum)
	}
	if s.count++; len(s.records) > lz.MaxFraming {
		return lz.ErrLimit
	}
	s.records = binary.AppendUvarint(binary.AppendUvarint(s.records, uint64(s.taken+len(sum))), uint64(size))
	return s.expect(append(padding(s.taken), sum...), "checksum mismatch")
}

func (c check) newHash() hash.Hash {
	switch c {
	case checkCRC64:
		return crc64.New(crc64.MakeTable(crc64.ECMA))
	case checkSHA256:
		return sha256.New()
	}
	return crc32.NewIEEE()
}

// dictionaryOf reads a block header. The sizes that it may state are in the index too.
func (s *streamReader) dictionaryOf(h *lz.Reader) (int, error) {
	if n := len(h.Rest) - 4; h.Err == nil && string(checkCRC32.sum(h.Rest[:n])) != string(h.Rest[n:]) {
		h.Fail("bad block header")
	}
	b := block{words: h.Byte(), flags: h.Byte()}
	for _, field := range []byte{hasPacked, hasPlain} {
		if b.flags&field != 0 {
			h.Int(1 << 62)
		}
	}
	if b.readFilters(h); b.filter.id != filterNone {
		h.Fail("unsupported filter")
	}
	if h.Err != nil {
		return 0, h.Err
	}
	code := min(b.filters[len(b.filters)-1], 40)
	if size := int(2|code&1) << (code/2 + 11); size <= s.maxDictionary {
		return size, nil
	}
	return 0, fmt.Errorf("%w of %d MiB", ErrDictionary, s.maxDictionary>>20)
}

func (s *streamReader) readChunks(w io.Writer, dictionary int) (total int, err error) {
	c := newCoder()
	defer coders.Put(c)
	b := lz.NewBuilder(lz.XZ, lz.Options{MaxPlain: dictionary + slideEvery + maxChunkPlain, PlainOnly: true})
	for {
		ch, data, err := s.nextChunk()
		if err != nil || ch.control == endOfChunks {
			return total, err
		}
		if ch.resetsDictionary() {
			b.Plain = b.Plain[:0]
		}
		if len(b.Plain) > dictionary+slideEvery {
			if c.hasProps && int(c.repeats[0]) > dictionary {
				return total, lz.Invalid("match outside the dictionary")
			}
			// A multiple of 16, on which the model's position states depend.
			b.Plain = b.Plain[:copy(b.Plain, b.Plain[(len(b.Plain)-dictionary)&^15:])]
		}
		if err := c.openChunk(b, ch, data); err != nil {
			return total, err
		}
		if _, err := w.Write(b.Plain[len(b.Plain)-ch.size:]); err != nil {
			return total, err
		}
		total += ch.size
	}
}

func (s *streamReader) nextChunk() (ch chunk, data []byte, err error) {
	r := s.take(1)
	if ch.control = control(r.Byte()); ch.control == endOfChunks {
		return ch, nil, r.Err
	}
	size := func() int {
		r = s.take(2)
		return int(r.Byte())<<8 + int(r.Byte()) + 1
	}
	ch.size = size()
	length := ch.size
	if ch.control >= packed {
		ch.size, ch.control, length = ch.size+int(ch.control&sizeBits)<<16, ch.control&^sizeBits, size()
	}
	if ch.control >= packedProps {
		ch.props = s.take(1).Byte()
	}
	if r.Err == nil {
		r = s.take(length)
	}
	return ch, r.Rest, r.Err
}
