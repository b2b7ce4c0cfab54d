// Package compression owns the compression around layers and archives. It goes
// by the bytes, never by a media type or a file name.
package compression

import (
	"bufio"
	"bytes"
	"compress/bzip2"
	"errors"
	"fmt"
	"io"
	"strconv"

	"github.com/klauspost/compress/zstd"

	"github.com/sheaf/sheaf/internal/format/lz/xz"
)

// Kind is a compression format.
type Kind string

// The formats that are read.
const (
	None  Kind = "none"
	Gzip  Kind = "gzip"
	Zstd  Kind = "zstd"
	XZ    Kind = "xz"
	Bzip2 Kind = "bzip2"
)

// MaxWindow bounds the memory that a zstd or xz stream may ask for.
const MaxWindow = 512 << 20

// SniffLength is how much of a stream Detect wants to see.
const SniffLength = 512

var errWindow = fmt.Errorf("its window exceeds the limit of %d MiB", MaxWindow>>20)

// Detect names the compression of a stream that starts with head.
func Detect(head []byte) Kind {
	starts := func(magic string) bool { return bytes.HasPrefix(head, []byte(magic)) }
	switch {
	case isTarHeader(head): // whose first name may start with any magic
		return None
	case starts("\x1f\x8b\x08"):
		return Gzip
	case starts("\x28\xb5\x2f\xfd"), len(head) >= 4 && head[0]&0xf0 == 0x50 && string(head[1:4]) == "\x2a\x4d\x18":
		return Zstd
	case starts("\xfd7zXZ\x00"):
		return XZ
	case starts("BZh"):
		return Bzip2
	}
	return None
}

func isTarHeader(head []byte) bool {
	if len(head) < 512 {
		return false
	}
	field := head[148:156]
	want, err := strconv.ParseUint(string(bytes.Trim(field, " \x00")), 8, 32)
	sum := uint64(len(field) * ' ')
	for i, b := range head[:512] {
		if i < 148 || i >= 156 {
			sum += uint64(b)
		}
	}
	return err == nil && sum == want
}

// NewReader decompresses r to its real end, through every member or frame.
// Closing the result does not close r.
func NewReader(r io.Reader) (io.ReadCloser, Kind, error) {
	source := &errorKeeper{r: r}
	in := bufio.NewReaderSize(source, 128<<10)
	head, _ := in.Peek(SniffLength)
	if source.err != nil {
		return nil, None, source.err
	}
	d := &decoder{kind: Detect(head), source: source, close: func() {}}
	var err error
	switch d.kind {
	case None:
		return io.NopCloser(in), None, nil
	case Gzip:
		d.r, err = newGzipReader(in)
	case Zstd:
		var z *zstd.Decoder
		if z, err = zstd.NewReader(in, zstd.WithDecoderConcurrency(1), zstd.WithDecoderMaxWindow(MaxWindow)); err == nil {
			d.r, d.close = z, z.Close
		}
	case XZ:
		x := newXZReader(in)
		d.r, d.close = x, x.stop
	case Bzip2:
		d.r = bzip2.NewReader(in)
	}
	if err != nil {
		return nil, d.kind, d.explain(err)
	}
	return d, d.kind, nil
}

// decoder tells damaged data from a failure to read it.
type decoder struct {
	kind   Kind
	r      io.Reader
	source *errorKeeper
	close  func()
}

func (d *decoder) Read(p []byte) (int, error) {
	n, err := d.r.Read(p)
	if err != nil && (err != io.EOF || d.source.err != nil) { //nolint:errorlint // only a bare EOF is the end
		err = d.explain(err)
	}
	return n, err
}

// What can be wrong with compressed data.
var (
	ErrTruncated = errors.New("is truncated")
	ErrDamaged   = errors.New("is damaged")
)

func (d *decoder) explain(err error) error {
	switch {
	case d.source.err != nil:
		return d.source.err
	case errors.Is(err, io.ErrUnexpectedEOF), errors.Is(err, io.EOF), errors.Is(err, xz.ErrTruncated):
		return fmt.Errorf("the %s data %w", d.kind, ErrTruncated)
	case errors.Is(err, zstd.ErrWindowSizeExceeded), errors.Is(err, zstd.ErrDecoderSizeExceeded), errors.Is(err, xz.ErrDictionary):
		return fmt.Errorf("read %s data: %w", d.kind, errWindow)
	}
	return fmt.Errorf("the %s data %w: %w", d.kind, ErrDamaged, err)
}

func (d *decoder) Close() error {
	d.close()
	return nil
}

type errorKeeper struct {
	r   io.Reader
	err error
}

func (k *errorKeeper) Read(p []byte) (int, error) {
	n, err := k.r.Read(p)
	if err != nil && err != io.EOF {
		k.err = err
	}
	return n, err
}
