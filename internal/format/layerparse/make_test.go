package layerparse

import (
	"bytes"
	"compress/gzip"
	"context"
	"errors"
	"io"
	"os"
	"slices"
	"testing"

	"github.com/klauspost/compress/zstd"

	"github.com/sheaf/sheaf/internal/format/lz/lztest"
	"github.com/sheaf/sheaf/internal/testkit"
)

func wantSmall(t *testing.T, blob []byte, percent float64) {
	t.Helper()
	if got := 100 * float64(len(roundTrip(t, blob))) / float64(len(blob)); got > percent {
		t.Errorf("the parse is %.2f%% of the blob, want at most %.2f%%", got, percent)
	}
}

// A failure after an upgrade of Go or of a library means that its encoder has
// changed. Parses are then larger until the predictor has a profile for it.
func TestEncodersInGoAreForeseen(t *testing.T) {
	tar := sample(1200 << 10)
	for name, e := range map[string]encoder{
		"Go":                     goGzip(gzip.DefaultCompression),
		"Go at best speed":       goGzip(gzip.BestSpeed),
		"pgzip":                  parallelGzip(gzip.DefaultCompression),
		"pgzip at level 6":       parallelGzip(6),
		"klauspost zstd":         goZstd(zstd.SpeedDefault),
		"klauspost zstd at best": goZstd(zstd.SpeedBestCompression),
	} {
		t.Run(name, func(t *testing.T) { wantSmall(t, e.compress(t, tar), 0.5) })
	}
}

func TestProgramsAreForeseen(t *testing.T) {
	tar := sample(400 << 10)
	for command, percent := range map[string]float64{
		"gzip -1": 0.2, "gzip -6": 0.2, "pigz -6": 0.2, "libdeflate-gzip -6": 0.5, "zstd -3": 0.5, "zstd -9": 5,
	} {
		t.Run(command, func(t *testing.T) {
			wantSmall(t, lztest.Run(t, command, tar), percent)
		})
	}
}

func TestAMemberOrFrameForEachFile(t *testing.T) {
	var files [][]byte
	for rest, size := sample(700<<10), 1; len(rest) > 0; size = size*7%30_011 + 1 {
		n := min(size, len(rest))
		files, rest = append(files, rest[:n], nil), rest[n:]
	}
	t.Run("gzip", func(t *testing.T) { wantSmall(t, goGzip(6).compress(t, files...), 0.5) })
	t.Run("zstd", func(t *testing.T) { wantSmall(t, goZstd(zstd.SpeedDefault).compress(t, files...), 0.5) })
}

func TestOddBlobs(t *testing.T) {
	small, zeros := sample(3000), make([]byte, 5<<20)
	gz, zst := goGzip(6), goZstd(zstd.SpeedDefault)
	named := encoder(func(w io.Writer) (io.WriteCloser, error) {
		z := gzip.NewWriter(w)
		z.Header = gzip.Header{Name: "name", Comment: "comment", Extra: noise(60_000)}
		return z, nil
	})
	var flushed bytes.Buffer
	z := gzip.NewWriter(&flushed)
	for piece := range slices.Chunk(small, 7) {
		_, _ = z.Write(piece)
		testkit.Check(t, errors.Join(z.Flush(), z.Flush()))
	}
	testkit.Check(t, z.Close())
	for name, blob := range map[string][]byte{
		"empty gzip":                gz.compress(t, nil),
		"empty zstd":                zst.compress(t, nil),
		"one byte":                  gz.compress(t, []byte{1}),
		"header fields":             named.compress(t, small),
		"flushes":                   flushed.Bytes(),
		"stored":                    goGzip(gzip.NoCompression).compress(t, sample(1200<<10)),
		"no matches":                goGzip(gzip.HuffmanOnly).compress(t, sample(100<<10)),
		"noise":                     parallelGzip(5).compress(t, noise(1100<<10)),
		"noise in zstd":             zst.compress(t, noise(1100<<10)),
		"a block over three parts":  gz.compress(t, zeros),
		"runs in zstd":              zst.compress(t, zeros),
		"zeros around members":      slices.Concat(gz.compress(t, small), zeros[:9], gz.compress(t, small), zeros[:300<<10]),
		"many empty members":        bytes.Repeat(gz.compress(t, nil), 300),
		"only a skippable frame":    skippable(nil),
		"skippable frames":          slices.Concat(skippable(small), zst.compress(t, small), skippable(noise(1100<<10)), skippable(small[:40])),
		"long frames between short": zst.compress(t, small, sample(1100<<10), small, zeros[:2<<20], small),
	} {
		t.Run(name, func(t *testing.T) { roundTrip(t, blob) })
	}
}

// zlib never links the first position, so a reused table must not seem to.
func TestEarlierBlobsLeaveNoTrace(t *testing.T) {
	blob := lztest.Run(t, "gzip -1", slices.Concat(sample(512), noise(100<<10), make([]byte, 1024)))
	first := roundTrip(t, blob)
	for _, command := range []string{"gzip -6", "gzip -1"} {
		roundTrip(t, lztest.Run(t, command, sample(70<<10)))
		if !bytes.Equal(roundTrip(t, blob), first) {
			t.Errorf("the parse changes after one for %s", command)
		}
	}
}

func TestSearchTooDeepToFollow(t *testing.T) {
	// With two letters every chain is full, and no match is long enough to end a search.
	tar := noise(60 << 10)
	for i := range tar {
		tar[i] &= 1
	}
	roundTrip(t, goGzip(gzip.BestCompression).compress(t, tar))
}

func TestParseDoesNotDependOnJobs(t *testing.T) {
	tar := sample(3 << 20)
	for _, blob := range [][]byte{
		parallelGzip(5).compress(t, tar),
		goZstd(zstd.SpeedDefault).compress(t, tar[:600<<10], tar[600<<10:]),
	} {
		if !bytes.Equal(parseOf(t, blob, 1), parseOf(t, blob, 5)) {
			t.Error("the parses by one job and by five differ")
		}
	}
}

func TestUnsupportedBlobs(t *testing.T) {
	tar := sample(20_000)
	gz, zst := goGzip(6).compress(t, tar), goZstd(zstd.SpeedDefault).compress(t, tar)
	flipped := func(blob []byte, fromEnd int) []byte {
		blob = slices.Clone(blob)
		blob[len(blob)-fromEnd] ^= 1
		return blob
	}
	for _, c := range []struct {
		cause string
		blob  []byte
	}{
		{"not compressed", nil},
		{"not compressed", tar},
		{"compressed with bzip2", []byte("BZh91AY&SY")},
		{"truncated", gz[:len(gz)/2]},
		{"truncated", gz[:len(gz)-1]},
		{"truncated", gz[:10]},
		{"", zst[:len(zst)/2]},
		{"truncated", zst[:len(zst)-1]},
		{"truncated", skippable(tar)[:10_000]},
		{"checksum", flipped(gz, 6)},
		{"damaged", flipped(zst, 1)},
		{"no gzip magic", append(slices.Clone(gz), "trailing garbage"...)},
		{"no zstd magic", append(slices.Clone(zst), "trailing garbage"...)},
		{"dictionary", []byte("\x28\xb5\x2f\xfd\x01\x00\x07\x01\x00\x00")},
		{"window of 1024 MiB", []byte("\x28\xb5\x2f\xfd\x00\xa0\x01\x00\x00")},
	} {
		var parse bytes.Buffer
		dir := t.TempDir()
		err := Make(t.Context(), &parse, section(c.blob), Options{TempDir: dir})
		testkit.WantError(t, err, c.cause)
		left, _ := os.ReadDir(dir)
		if !errors.Is(err, ErrUnsupported) || errors.Is(err, ErrMismatch) || parse.Len() > 0 || len(left) > 0 {
			t.Errorf("%s: got %v, wrote %d bytes and left %d files", c.cause, err, parse.Len(), len(left))
		}
	}
}

var errDisk = errors.New("the disk failed")

// failingBlob fails each read once it has served so many bytes.
type failingBlob struct {
	blob []byte
	left chan int
}

func (f failingBlob) ReadAt(p []byte, off int64) (int, error) {
	left := <-f.left - len(p)
	if f.left <- left; left < 0 {
		return 0, errDisk
	}
	return bytes.NewReader(f.blob).ReadAt(p, off)
}

// A caller remembers that a blob is unsupported, so nothing that may pass must say so.
func TestAccidentsAreNotUnsupported(t *testing.T) {
	blob := goGzip(6).compress(t, sample(20_000))
	check := func(err, want error) {
		t.Helper()
		if !errors.Is(err, want) || errors.Is(err, ErrUnsupported) {
			t.Errorf("got %v, want %v", err, want)
		}
	}
	opts := Options{TempDir: t.TempDir()}
	for passes := range 3 { // to cut it, to decompress it and to compare with it
		f := failingBlob{blob, make(chan int, 1)}
		f.left <- passes*len(blob) + len(blob)/2
		check(Make(t.Context(), io.Discard, io.NewSectionReader(f, 0, int64(len(blob))), opts), errDisk)
	}
	check(Make(t.Context(), io.Discard, io.NewSectionReader(bytes.NewReader(blob), 0, int64(len(blob)+1)), opts), io.ErrUnexpectedEOF)
	check(Make(t.Context(), failingWriter{}, section(blob), opts), errDisk)
	check(Make(t.Context(), io.Discard, section(blob), Options{TempDir: opts.TempDir + "/missing"}), os.ErrNotExist)
	ctx, cancel := context.WithCancel(t.Context())
	cancel()
	check(Make(ctx, io.Discard, section(blob), opts), context.Canceled)
}

func TestProofRefusesTheParseOfOtherBytes(t *testing.T) {
	tar := sample(20_000)
	blob := goGzip(6).compress(t, tar)
	parse := parseOf(t, blob, 1)
	for _, other := range [][]byte{goGzip(1).compress(t, tar), append(slices.Clone(blob), 0)} {
		err := prove(t.Context(), bytes.NewReader(parse), &source{blob: section(other)}, Options{})
		if testkit.WantError(t, err, "the proof failed"); !errors.Is(err, ErrUnsupported) {
			t.Errorf("got %v", err)
		}
	}
}
