package splitstream

import (
	"encoding/binary"
	"fmt"
	"io"
	"maps"
	"slices"
	"sync"

	"github.com/klauspost/compress/zstd"

	"github.com/sheaf/sheaf/internal/format/fsverity"
)

// maxLiteral bounds the memory for a run of literal bytes. Longer runs are cut
// at a multiple of 512, so no tar header spans two chunks.
const maxLiteral = 1 << 20

var encoders = sync.Pool{New: func() any {
	z, _ := zstd.NewWriter(nil, zstd.WithEncoderConcurrency(1), zstd.WithWindowSize(1<<20),
		zstd.WithLowerEncoderMem(true), zstd.WithZeroFrames(true))
	return z
}}

// Writer builds a splitstream. The format puts the stream last, after the
// references that it collects, so the stream goes to a spool and Finish
// returns what belongs before it.
type Writer struct {
	algorithm fsverity.Algorithm
	content   ContentType
	spool     countingWriter
	zstd      *zstd.Encoder
	literal   []byte
	size      int64
	objects   refList
	streams   refList
	named     map[string]int
}

type refList struct {
	index map[fsverity.Digest]int
	raw   []byte
}

func (l *refList) add(d fsverity.Digest) int {
	i, ok := l.index[d]
	if !ok {
		if l.index == nil {
			l.index = map[fsverity.Digest]int{}
		}
		i = len(l.index)
		l.index[d], l.raw = i, append(l.raw, d.Bytes()...)
	}
	return i
}

// NewWriter starts a splitstream whose last section goes to spool.
func NewWriter(spool io.Writer, algorithm fsverity.Algorithm, content ContentType) *Writer {
	w := &Writer{algorithm: algorithm, content: content, spool: countingWriter{w: spool}, named: map[string]int{}}
	w.zstd = encoders.Get().(*zstd.Encoder)
	w.zstd.Reset(&w.spool)
	return w
}

// Write adds literal bytes.
func (w *Writer) Write(p []byte) (int, error) {
	w.literal = append(w.literal, p...)
	w.size += int64(len(p))
	for len(w.literal) > maxLiteral {
		start := w.size - int64(len(w.literal))
		if err := w.flush(maxLiteral - int(start%512)); err != nil {
			return 0, err
		}
	}
	return len(p), nil
}

func (w *Writer) flush(n int) error {
	if n == 0 {
		return nil
	}
	if err := w.chunk(-int64(n)); err != nil {
		return err
	}
	_, err := w.zstd.Write(w.literal[:n])
	w.literal = w.literal[:copy(w.literal, w.literal[n:])]
	return err
}

func (w *Writer) chunk(n int64) error {
	_, err := w.zstd.Write(binary.LittleEndian.AppendUint64(nil, uint64(n)))
	return err
}

// WriteObject adds the whole of an object of size bytes.
func (w *Writer) WriteObject(d fsverity.Digest, size int64) error {
	if err := w.flush(len(w.literal)); err != nil {
		return err
	}
	w.size += size
	return w.chunk(int64(w.objects.add(d)))
}

// KeepObject refers to an object that is not part of the stream.
func (w *Writer) KeepObject(d fsverity.Digest) { w.objects.add(d) }

// NameStream refers to another splitstream by a name.
func (w *Writer) NameStream(name string, d fsverity.Digest) { w.named[name] = w.streams.add(d) }

// Finish completes the spool, and returns the bytes that go before it.
func (w *Writer) Finish() ([]byte, error) {
	if err := w.flush(len(w.literal)); err != nil {
		return nil, err
	}
	if err := w.zstd.Close(); err != nil {
		return nil, err
	}
	var names []byte
	for _, name := range slices.Sorted(maps.Keys(w.named)) {
		names = fmt.Appendf(names, "%d:%s\x00", w.named[name], name)
	}
	names = w.zstd.EncodeAll(names, nil)
	w.zstd.Reset(nil)
	encoders.Put(w.zstd)
	w.zstd = nil

	end := uint64(headerSize)
	next := func(n int64) span {
		end += uint64(n)
		return span{end - uint64(n), end}
	}
	info, streams, objects := next(infoSize), next(int64(len(w.streams.raw))), next(int64(len(w.objects.raw)))
	named, stream := next(int64(len(names))), next(w.spool.n)

	head := info.append(append([]byte(magic), 0, 0, 0, byte(w.algorithm), fsverity.LogBlockSize))
	head = named.append(stream.append(objects.append(streams.append(head))))
	head = binary.LittleEndian.AppendUint64(append(head, w.content...), uint64(w.size))
	return slices.Concat(head, w.streams.raw, w.objects.raw, names), nil
}

type countingWriter struct {
	w io.Writer
	n int64
}

func (c *countingWriter) Write(p []byte) (int, error) {
	n, err := c.w.Write(p)
	c.n += int64(n)
	return n, err
}
