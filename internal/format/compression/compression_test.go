package compression_test

import (
	"bytes"
	"errors"
	"io"
	"os/exec"
	"slices"
	"testing"
	"testing/iotest"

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
	huge := filter(t, []byte("x"), "xz", "--threads=1")
	huge[16] = 39 // the dictionary size of the first block
	_, err = decompress(bytes.NewReader(huge))
	testkit.WantError(t, err, "limit of 512 MiB")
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
