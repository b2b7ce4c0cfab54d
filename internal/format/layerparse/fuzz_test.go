package layerparse

import (
	"bytes"
	"errors"
	"io"
	"slices"
	"testing"

	"github.com/klauspost/compress/zstd"

	"github.com/sheaf/sheaf/internal/format/layerparse/predictor"
	"github.com/sheaf/sheaf/internal/format/lz"
	"github.com/sheaf/sheaf/internal/format/lz/deflate"
	"github.com/sheaf/sheaf/internal/format/lz/lztest"
	lzzstd "github.com/sheaf/sheaf/internal/format/lz/zstd"
	"github.com/sheaf/sheaf/internal/testkit"
)

// fuzzTar is short, for speed, and has text, zeros and noise.
var fuzzTar = slices.Concat(bytes.Repeat([]byte("usr/lib/a usr/lib/bc usr/bin/a "), 4), lztest.Sample(1, 700), make([]byte, 300), noise(60))

func fuzzBlobs(t testing.TB) [][]byte {
	first, second := fuzzTar[:500], fuzzTar[500:]
	return [][]byte{
		goGzip(6).compress(t, fuzzTar),
		goGzip(0).compress(t, fuzzTar),
		parallelGzip(5).compress(t, first, nil, second),
		goZstd(zstd.SpeedDefault).compress(t, fuzzTar),
		append(goZstd(zstd.SpeedBetterCompression).compress(t, first, nil, second), skippable(first[:9])...),
	}
}

// onlyPart takes apart a short blob.
func onlyPart(t testing.TB, blob []byte) *lz.Part {
	next := deflate.NewSplitter(bytes.NewReader(blob), int64(len(blob))).Next
	if blob[0] != 0x1f {
		next = lzzstd.NewSplitter(bytes.NewReader(blob), int64(len(blob))).Next
	}
	part, err := next()
	testkit.Check(t, err)
	return part
}

// FuzzRestore reads parses. The seeds use every method, with small tables.
func FuzzRestore(f *testing.F) {
	for _, blob := range fuzzBlobs(f) {
		r := record{part: *onlyPart(f, blob)}
		seen := map[[2]int]bool{}
		for _, r.profile = range predictor.Known(&r.part, lzzstd.Frame{}) {
			if kind := [2]int{r.profile.Method, r.profile.Flags}; !seen[kind] {
				seen[kind] = true
				r.profile.HashBits, r.profile.LongBits = min(r.profile.HashBits, 12), min(r.profile.LongBits, 12)
				r.part.Chained = r.part.Family == lz.Zstd && len(seen) == 1
				encoded, err := r.encode(nil, new(predictor.Predictor))
				testkit.Check(f, err)
				f.Add(forge(r.part.Family, encoded))
			}
		}
	}
	f.Fuzz(func(t *testing.T, parse []byte) {
		var blob bytes.Buffer
		err := Restore(t.Context(), &blob, bytes.NewReader(parse), bytes.NewReader(fuzzTar), Options{Jobs: 1})
		if err != nil && !errors.Is(err, ErrMismatch) && !errors.Is(err, ErrVersion) {
			t.Fatalf("an error of no known kind: %v", err)
		}
		if blob.Len() > 1000*len(parse)+10*len(fuzzTar) {
			t.Fatalf("a parse of %d bytes gave %d", len(parse), blob.Len())
		}
	})
}

// FuzzFraming gives false framing to the writers. Inside a parse it is coded,
// which hides its structure from a fuzzer.
func FuzzFraming(f *testing.F) {
	var parts []*lz.Part
	for i, blob := range fuzzBlobs(f) {
		parts = append(parts, onlyPart(f, blob))
		f.Add(uint8(i), parts[i].Framing)
	}
	j := new(job)
	f.Fuzz(func(t *testing.T, which uint8, framing []byte) {
		j.part = *parts[int(which)%len(parts)]
		honest := bytes.Equal(framing, j.part.Framing)
		j.part.Framing = framing
		if err := j.pack(&j.zstd); honest && err != nil {
			t.Fatal(err)
		}
	})
}

// FuzzSplit reads blobs. Whatever can be taken apart must be written as it was.
func FuzzSplit(f *testing.F) {
	for _, blob := range fuzzBlobs(f) {
		f.Add(blob)
	}
	j := new(job)
	f.Fuzz(func(t *testing.T, blob []byte) {
		for _, next := range []func() (*lz.Part, error){
			deflate.NewSplitter(bytes.NewReader(blob), int64(len(blob))).Next,
			lzzstd.NewSplitter(bytes.NewReader(blob), int64(len(blob))).Next,
		} {
			part, err := next()
			if err != nil {
				if !errors.Is(err, lz.ErrInvalid) && !errors.Is(err, io.EOF) {
					t.Fatalf("an error of no known kind: %v", err)
				}
				continue
			}
			j.part = *part
			testkit.Check(t, j.pack(&j.zstd))
		}
	})
}
