package splitstream

import (
	"bufio"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"math"
	"strconv"
	"strings"

	"github.com/klauspost/compress/zstd"

	"github.com/sheaf/sheaf/internal/format/fsverity"
)

// ErrObjectNext is what Read returns where an object comes next.
var ErrObjectNext = errors.New("the splitstream has an object where literal bytes belong")

// ErrNotSplitstream says that a file is something else.
var ErrNotSplitstream = errors.New("not a splitstream")

var errDamaged = errors.New("damaged splitstream")

// Reader reads a splitstream.
type Reader struct {
	Refs
	Content ContentType
	Size    int64 // of the whole stream, with its objects

	stream, named *io.SectionReader
	zstd          *zstd.Decoder
	in            *bufio.Reader
	literal       int64 // bytes left in the current chunk
	object        int64 // the index of the object that comes next, or -1
}

// NewReader reads the header and references of a splitstream of size bytes.
func NewReader(file io.ReaderAt, size int64) (*Reader, error) {
	var header [headerSize]byte
	if _, err := file.ReadAt(header[:], 0); err != nil {
		return nil, damaged(err)
	}
	var infoAt span
	var version, algorithm, logBlock byte
	switch {
	case string(header[:len(magic)]) == magic:
		version, algorithm, logBlock, infoAt = header[11], header[14], header[15], readSpan(header[16:])
	case string(header[18:29]) == magic: // the field order of bootc up to 1.15
		version, algorithm, logBlock, infoAt = header[29], header[30], header[31], readSpan(header[:])
	default:
		return nil, ErrNotSplitstream
	}
	digestSize := int64(fsverity.Algorithm(algorithm).Size())
	if version != 0 || logBlock != fsverity.LogBlockSize || digestSize == 0 {
		return nil, fmt.Errorf("splitstream of unknown version %d, algorithm %d or block size 2^%d", version, algorithm, logBlock)
	}

	var bad bool
	section := func(s span) *io.SectionReader {
		if s.start > s.end || s.end > uint64(size) {
			bad, s = true, span{}
		}
		return io.NewSectionReader(file, int64(s.start), int64(s.end-s.start))
	}
	var info [infoSize]byte
	if _, err := io.ReadFull(section(infoAt), info[:]); err != nil {
		return nil, damaged(err)
	}
	streams, objects := section(readSpan(info[0:])), section(readSpan(info[16:]))
	r := &Reader{
		stream: section(readSpan(info[32:])), named: section(readSpan(info[48:])), object: -1,
		Content: ContentType(info[64:72]), Size: int64(binary.LittleEndian.Uint64(info[72:])),
	}
	if bad || r.Size < 0 {
		return nil, errDamaged
	}
	var err error
	if r.Streams, err = readRefs(streams, digestSize); err != nil {
		return nil, err
	}
	if r.Objects, err = readRefs(objects, digestSize); err != nil {
		return nil, err
	}
	return r, nil
}

func damaged(err error) error {
	if errors.Is(err, io.EOF) || errors.Is(err, io.ErrUnexpectedEOF) {
		return fmt.Errorf("%w: truncated", errDamaged)
	}
	return fmt.Errorf("%w: %w", errDamaged, err)
}

func readRefs(section *io.SectionReader, digestSize int64) ([]fsverity.Digest, error) {
	if section.Size()%digestSize != 0 || section.Size()/digestSize > maxRefs {
		return nil, errDamaged
	}
	refs := make([]fsverity.Digest, section.Size()/digestSize)
	in, raw := bufio.NewReader(section), make([]byte, digestSize)
	for i := range refs {
		_, err := io.ReadFull(in, raw)
		if err == nil {
			refs[i], err = fsverity.FromBytes(raw)
		}
		if err != nil {
			return nil, damaged(err)
		}
	}
	return refs, nil
}

func newDecoder(r io.Reader) (*zstd.Decoder, error) {
	return zstd.NewReader(r, zstd.WithDecoderConcurrency(1), zstd.WithDecoderLowmem(true), zstd.WithDecoderMaxWindow(maxWindow))
}

// Named returns the streams that this one refers to by name.
func (r *Reader) Named() (map[string]fsverity.Digest, error) {
	z, err := newDecoder(io.NewSectionReader(r.named, 0, r.named.Size()))
	if err != nil {
		return nil, damaged(err)
	}
	defer z.Close()
	text, err := io.ReadAll(io.LimitReader(z, maxNamedSize))
	if err != nil {
		return nil, damaged(err)
	}
	named := map[string]fsverity.Digest{}
	for record := range strings.SplitAfterSeq(string(text), "\x00") {
		if record == "" {
			break
		}
		number, name, _ := strings.Cut(record, ":")
		name, whole := strings.CutSuffix(name, "\x00")
		i, err := strconv.Atoi(number)
		if err != nil || !whole || i < 0 || i >= len(r.Streams) {
			return nil, errDamaged
		}
		named[name] = r.Streams[i]
	}
	return named, nil
}

// advance reads chunk headers until there is something to take.
func (r *Reader) advance() error {
	if r.in == nil {
		var err error
		if r.zstd, err = newDecoder(r.stream); err != nil {
			return damaged(err)
		}
		r.in = bufio.NewReader(r.zstd)
	}
	if r.literal > 0 || r.object >= 0 {
		return nil
	}
	var raw [8]byte
	if _, err := io.ReadFull(r.in, raw[:]); err == io.EOF {
		return io.EOF
	} else if err != nil {
		return damaged(err)
	}
	switch n := int64(binary.LittleEndian.Uint64(raw[:])); {
	case n == math.MinInt64 || n >= int64(len(r.Objects)):
		return errDamaged
	case n < 0:
		r.literal = -n
	default:
		r.object = n
	}
	return nil
}

// Read reads literal bytes. Where an object comes next it returns
// ErrObjectNext, until NextObject has taken it.
func (r *Reader) Read(p []byte) (int, error) {
	if err := r.advance(); err != nil {
		return 0, err
	}
	if r.object >= 0 {
		return 0, ErrObjectNext
	}
	n, err := r.in.Read(p[:min(int64(len(p)), r.literal)])
	r.literal -= int64(n)
	if err != nil {
		return n, damaged(err)
	}
	return n, nil
}

// NextObject takes the object that comes next, and fails if none does.
func (r *Reader) NextObject() (fsverity.Digest, error) {
	if err := r.advance(); err != nil {
		return fsverity.Digest{}, damaged(err)
	}
	if r.object < 0 {
		return fsverity.Digest{}, fmt.Errorf("%w: literal bytes where an object belongs", errDamaged)
	}
	d := r.Objects[r.object]
	r.object = -1
	return d, nil
}

// Close frees the decoder. It does not close the file.
func (r *Reader) Close() {
	if r.zstd != nil {
		r.zstd.Close()
	}
}
