// Package lztest owns the sample data and compressors of the lz packages' tests.
package lztest

import (
	"bytes"
	"compress/flate"
	"compress/gzip"
	"encoding/binary"
	"fmt"
	"io"
	"math/rand/v2"
	"os/exec"
	"strings"
	"testing"

	"github.com/klauspost/compress/zstd"
	"github.com/klauspost/pgzip"
	"github.com/ulikunitz/xz"

	"github.com/sheaf/sheaf/internal/format/lz"
	"github.com/sheaf/sheaf/internal/testkit"
)

// Sample returns size bytes that mix what compressors treat differently: text,
// tables, call instructions, runs, noise and long repeats.
func Sample(seed uint64, size int) []byte {
	rng := rand.New(rand.NewPCG(seed, 1))
	words := strings.Fields("layer manifest the of digest pool view a delta stream kernel boot and is not pin tree")
	out := make([]byte, 0, size)
	for len(out) < size {
		kind, start := rng.IntN(8), len(out)
		from, end := rng.IntN(start+1), start+1+rng.IntN(size/12+1)
		for len(out) < end {
			switch {
			case kind == 0:
				out = append(out, byte(rng.Uint32()))
			case kind == 1:
				out = append(out, byte(from))
			case kind == 2:
				out = binary.LittleEndian.AppendUint64(out, uint64(len(out)*3+rng.IntN(4)<<40))
			case kind == 3:
				out = append(out, []byte{0xe8, 0xe9, 0, 0xff, 0x90, 0x94, 0, byte(rng.Uint32())}[rng.IntN(8)])
			case kind == 4 && from < start:
				out = append(out, out[from+len(out)-start])
			default:
				out = fmt.Appendf(out, "%s%d ", words[rng.IntN(len(words))], rng.IntN(1+rng.IntN(30)))
			}
		}
	}
	return out[:size]
}

// Run passes plain through a command line such as "xz -9", or skips the test.
func Run(t testing.TB, command string, plain []byte) []byte {
	t.Helper()
	args := strings.Fields(command)
	testkit.Need(t, args[0])
	cmd := exec.Command(args[0], args[1:]...)
	cmd.Stdin = bytes.NewReader(plain)
	out, err := cmd.Output()
	testkit.Check(t, err)
	return out
}

// Encoder is a compressor written in Go.
type Encoder struct {
	Name   string
	Family lz.Family
	open   func(io.Writer) (io.WriteCloser, error)
}

// Encoders lists Go's compressors at several levels.
func Encoders() []Encoder {
	all := []Encoder{
		{"pgzip", lz.Gzip, func(w io.Writer) (io.WriteCloser, error) { return pgzip.NewWriter(w), nil }},
		{"gzip", lz.Gzip, func(w io.Writer) (io.WriteCloser, error) {
			z := gzip.NewWriter(w)
			z.Header = gzip.Header{Name: "name", Comment: "comment", Extra: []byte{1, 0, 2}}
			return z, nil
		}},
		{"xz", lz.XZ, func(w io.Writer) (io.WriteCloser, error) {
			return xz.WriterConfig{DictCap: 1 << 16, BlockSize: 100_000}.NewWriter(w)
		}},
	}
	for _, level := range []int{flate.HuffmanOnly, 0, 1, 6, 9} {
		all = append(all, Encoder{fmt.Sprint("flate ", level), lz.Deflate, func(w io.Writer) (io.WriteCloser, error) {
			return flate.NewWriter(w, level)
		}})
	}
	for _, level := range []zstd.EncoderLevel{zstd.SpeedFastest, zstd.SpeedDefault, zstd.SpeedBetterCompression} {
		all = append(all, Encoder{"zstd " + level.String(), lz.Zstd, func(w io.Writer) (io.WriteCloser, error) {
			return zstd.NewWriter(w, zstd.WithEncoderLevel(level), zstd.WithEncoderConcurrency(1),
				zstd.WithWindowSize(1<<17), zstd.WithZeroFrames(true))
		}})
	}
	return all
}

// Compress writes the parts as one stream, with a flush between them where the
// encoder has one.
func (e Encoder) Compress(t testkit.Fataler, parts ...[]byte) []byte {
	t.Helper()
	var out bytes.Buffer
	w, err := e.open(&out)
	testkit.Check(t, err)
	for i, part := range parts {
		if f, ok := w.(interface{ Flush() error }); ok && i > 0 {
			testkit.Check(t, f.Flush())
		}
		_, err = w.Write(part)
		testkit.Check(t, err)
	}
	testkit.Check(t, w.Close())
	return out.Bytes()
}
