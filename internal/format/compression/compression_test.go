package compression_test

import (
	"bytes"
	"encoding/binary"
	"errors"
	"hash/crc32"
	"io"
	"os/exec"
	"slices"
	"strings"
	"testing"
	"testing/iotest"

	"github.com/ulikunitz/xz"

	"github.com/sheaf/sheaf/internal/format/compression"
	"github.com/sheaf/sheaf/internal/testkit"
)

func decompress(r io.Reader) ([]byte, error) {
	plain, _, err := compression.NewReader(r)
	if err != nil {
		return nil, err
	}
	defer plain.Close()
	ahead := compression.ReadAhead(io.LimitReader(plain, 8<<20))
	defer ahead.Close()
	return io.ReadAll(ahead)
}

func filter(t *testing.T, data []byte, program string, args ...string) []byte {
	testkit.Need(t, program)
	cmd := exec.Command(program, args...)
	cmd.Stdin = bytes.NewReader(data)
	out, err := cmd.Output()
	testkit.Check(t, err)
	return out
}

func TestReadsToTheRealEnd(t *testing.T) {
	a, b := testkit.Noise(1, 400_000), bytes.Repeat([]byte("b"), 900_000)
	for _, program := range []string{"gzip", "zstd", "xz", "bzip2"} {
		t.Run(program, func(t *testing.T) {
			stream := slices.Concat(filter(t, a, program), filter(t, nil, program), filter(t, b, program))
			if got, err := decompress(bytes.NewReader(stream)); err != nil || !bytes.Equal(got, slices.Concat(a, b)) {
				t.Fatalf("got %d bytes, %v", len(got), err)
			}
			for _, cut := range []int{7, len(stream) / 2, len(stream) - 1} {
				_, err := decompress(bytes.NewReader(stream[:cut]))
				testkit.WantError(t, err, program+" data is")
			}
			lost := errors.New("connection lost")
			if _, err := decompress(io.MultiReader(bytes.NewReader(stream[:5000]), iotest.ErrReader(lost))); err != lost { //nolint:errorlint // it must not be dressed up as damage
				t.Fatalf("a failing source gave %v", err)
			}
		})
	}
}

func TestPaddingAndLookalikes(t *testing.T) {
	lookalike := testkit.Tar(testkit.File("BZh91AY&SY", "x"))
	for name, c := range map[string]struct{ in, want []byte }{
		"gzip padded to a record": {append(testkit.Gzip([]byte("x")), make([]byte, 10240)...), []byte("x")},
		"xz padded to a record":   {append(filter(t, []byte("x"), "xz"), make([]byte, 10240)...), []byte("x")},
		"tar with a magic name":   {lookalike, lookalike},
		"nothing":                 {nil, nil},
	} {
		if got, err := decompress(bytes.NewReader(c.in)); err != nil || !bytes.Equal(got, c.want) {
			t.Errorf("%s: got %d bytes, %v", name, len(got), err)
		}
	}
	_, err := decompress(bytes.NewReader(append(testkit.Gzip([]byte("x")), "trailing garbage"...)))
	testkit.WantError(t, err, "gzip data is damaged")
}

func TestWindowLimit(t *testing.T) {
	// The header of a zstd frame with a 2 GiB window, and its last, empty block.
	_, err := decompress(bytes.NewReader([]byte{0x28, 0xb5, 0x2f, 0xfd, 0, 21 << 3, 1, 0, 0}))
	testkit.WantError(t, err, "limit of 512 MiB")
	small := filter(t, []byte("x"), "xz", "--threads=1")
	huge := slices.Clone(small)
	huge[16] = 39 // the dictionary size, in a block header that ends with its checksum
	binary.LittleEndian.PutUint32(huge[20:], crc32.ChecksumIEEE(huge[12:20]))
	for _, stream := range [][]byte{huge, slices.Concat(small, huge)} {
		_, err = decompress(bytes.NewReader(stream))
		testkit.WantError(t, err, "limit of 512 MiB")
	}
}

func TestGzipDoesNotDependOnJobs(t *testing.T) {
	data := bytes.Repeat(testkit.Noise(1, 20_000), 200)
	var outputs [2]bytes.Buffer
	for i, jobs := range []int{1, 7} {
		w := compression.NewGzipWriter(&outputs[i], jobs)
		_, err := w.Write(data)
		testkit.Check(t, errors.Join(err, w.Close()))
	}
	if !bytes.Equal(outputs[0].Bytes(), outputs[1].Bytes()) || !bytes.Equal(filter(t, outputs[0].Bytes(), "gzip", "-d"), data) {
		t.Fatal("the outputs differ, or gzip reads something else")
	}
}

func TestLongXZAsItsEncodersWriteIt(t *testing.T) {
	data := slices.Concat(testkit.Prose(1, 300_000), testkit.Noise(1, 200_000), make([]byte, 3<<20))
	var byLibrary bytes.Buffer
	w, err := xz.WriterConfig{BlockSize: 250_000}.NewWriter(&byLibrary)
	testkit.Check(t, err)
	_, err = w.Write(data)
	testkit.Check(t, errors.Join(err, w.Close()))
	streams := map[string][]byte{"ulikunitz/xz": byLibrary.Bytes()}
	for _, args := range []string{"-0 -C none", "-C sha256 -T2 --block-size=100KiB", "-C crc32 --lzma2=dict=4KiB,lc=0,lp=4,pb=4", "--lzma2=preset=1,dict=128MiB"} {
		streams[args] = filter(t, data, "xz", strings.Fields(args)...)
	}
	for name, stream := range streams {
		if got, err := decompress(bytes.NewReader(stream)); err != nil || !bytes.Equal(got, data) {
			t.Errorf("%s: got %d bytes, %v", name, len(got), err)
		}
	}
}

// FuzzReader demands that how the input is cut into reads changes nothing.
func FuzzReader(f *testing.F) {
	text := testkit.Prose(1, 200)
	var packed bytes.Buffer
	w, err := xz.WriterConfig{DictCap: 4096, NoCheckSum: true, BlockSize: 120}.NewWriter(&packed)
	testkit.Check(f, err)
	_, err = w.Write(text)
	testkit.Check(f, errors.Join(err, w.Close()))
	for _, stream := range [][]byte{testkit.Gzip(text), packed.Bytes()} {
		f.Add(slices.Concat(stream, make([]byte, 4), stream))
	}
	f.Fuzz(func(t *testing.T, stream []byte) {
		if kind := compression.Detect(stream); kind == compression.Zstd || kind == compression.Bzip2 {
			return // these go straight to their libraries
		}
		whole, wholeErr := decompress(bytes.NewReader(stream))
		pieces, piecesErr := decompress(iotest.OneByteReader(bytes.NewReader(stream)))
		if (wholeErr == nil) != (piecesErr == nil) || wholeErr == nil && !bytes.Equal(whole, pieces) {
			t.Fatalf("whole, it gives %d bytes and %v; in pieces, %d and %v", len(whole), wholeErr, len(pieces), piecesErr)
		}
	})
}
