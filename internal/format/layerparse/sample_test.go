package layerparse

import (
	"bytes"
	"compress/gzip"
	"encoding/binary"
	"io"
	"math/rand/v2"
	"testing"

	"github.com/klauspost/compress/zstd"
	"github.com/klauspost/pgzip"

	"github.com/sheaf/sheaf/internal/format/compression"
	"github.com/sheaf/sheaf/internal/testkit"
)

// sample returns bytes that stand in for a tar: text, tables, noise, zeros and
// near copies. After two megabytes it is mostly copies, which are quick to code.
// The golden parses were made from it, so it must never change.
func sample(size int) []byte {
	rng := rand.NewPCG(1, 2)
	below := func(n int) int { return int(rng.Uint64() >> 1 % uint64(n)) }
	words := make([][]byte, 3000)
	for i := range words {
		for range 2 + below(8) {
			words[i] = append(words[i], byte('a'+below(1+below(26))))
		}
	}
	out := make([]byte, 0, size+128<<10)
	for len(out) < size {
		kind, from, end := below(8), below(len(out)+1), len(out)+1+below(1<<below(17))
		if len(out) > 2<<20 && below(4) > 0 {
			kind = 3
		}
		for len(out) < end {
			switch {
			case kind == 0:
				out = append(out, byte(below(256)))
			case kind == 1:
				out = append(out, 0)
			case kind == 2:
				out = binary.LittleEndian.AppendUint64(out, uint64(len(out)/8+below(4)<<40))
			case kind == 3 && from < len(out):
				n := min(1+below(2000), len(out)-from)
				out, from = append(append(out, out[from:from+n]...), byte(below(256))), from+n+1
			default:
				out = append(append(out, words[below(1+below(len(words)))]...), " \n/"[below(1+below(3))])
			}
		}
	}
	return out[:size]
}

func noise(size int) []byte {
	p := make([]byte, size)
	_, _ = rand.NewChaCha8([32]byte{}).Read(p)
	return p
}

// encoder is a compressor written in Go.
type encoder func(io.Writer) (io.WriteCloser, error)

func goGzip(level int) encoder {
	return func(w io.Writer) (io.WriteCloser, error) { return gzip.NewWriterLevel(w, level) }
}

func parallelGzip(level int) encoder {
	return func(w io.Writer) (io.WriteCloser, error) { return pgzip.NewWriterLevel(w, level) }
}

func goZstd(level zstd.EncoderLevel) encoder {
	return func(w io.Writer) (io.WriteCloser, error) {
		return zstd.NewWriter(w, zstd.WithEncoderLevel(level), zstd.WithEncoderConcurrency(1), zstd.WithZeroFrames(true))
	}
}

// compress makes a member or a frame of each piece.
func (e encoder) compress(t testing.TB, pieces ...[]byte) []byte {
	t.Helper()
	var out bytes.Buffer
	w, err := e(&out)
	testkit.Check(t, err)
	for i, piece := range pieces {
		if i > 0 {
			w.(interface{ Reset(io.Writer) }).Reset(&out)
		}
		_, err = w.Write(piece)
		testkit.Check(t, err)
		testkit.Check(t, w.Close())
	}
	return out.Bytes()
}

// skippable returns a zstd frame that decompressors ignore.
func skippable(contents []byte) []byte {
	return append(binary.LittleEndian.AppendUint32([]byte("\x50\x2a\x4d\x18"), uint32(len(contents))), contents...)
}

func section(blob []byte) *io.SectionReader {
	return io.NewSectionReader(bytes.NewReader(blob), 0, int64(len(blob)))
}

func tarOf(t testing.TB, blob []byte) []byte {
	t.Helper()
	r, _, err := compression.NewReader(bytes.NewReader(blob))
	testkit.Check(t, err)
	defer r.Close()
	tar, err := io.ReadAll(r)
	testkit.Check(t, err)
	return tar
}

func parseOf(t testing.TB, blob []byte, jobs int) []byte {
	t.Helper()
	var parse bytes.Buffer
	testkit.Check(t, Make(t.Context(), &parse, section(blob), Options{Jobs: jobs, TempDir: t.TempDir()}))
	return parse.Bytes()
}

func restore(t testing.TB, parse, tar []byte) ([]byte, error) {
	var blob bytes.Buffer
	err := Restore(t.Context(), &blob, bytes.NewReader(parse), bytes.NewReader(tar), Options{})
	return blob.Bytes(), err
}

// roundTrip returns the parse of blob, after restoring blob from it.
func roundTrip(t *testing.T, blob []byte) []byte {
	t.Helper()
	parse := parseOf(t, blob, 0)
	restored, err := restore(t, parse, tarOf(t, blob))
	testkit.Check(t, err)
	if !bytes.Equal(restored, blob) {
		t.Fatalf("restored %d bytes that are not the %d of the blob", len(restored), len(blob))
	}
	return parse
}
