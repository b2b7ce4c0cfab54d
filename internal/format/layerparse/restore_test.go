package layerparse

import (
	"bytes"
	"context"
	"encoding/binary"
	"errors"
	"io"
	"slices"
	"testing"
	"testing/iotest"

	"github.com/klauspost/compress/zstd"

	"github.com/sheaf/sheaf/internal/format/layerparse/predictor"
	"github.com/sheaf/sheaf/internal/format/lz"
	"github.com/sheaf/sheaf/internal/testkit"
)

type failingWriter struct{}

func (failingWriter) Write([]byte) (int, error) { return 0, errDisk }

// wantPrefix checks that a restore failed, and wrote nothing false first.
func wantPrefix(t *testing.T, blob, parse, tar []byte, cause string) int {
	t.Helper()
	got, err := restore(t, parse, tar)
	if testkit.WantError(t, err, cause); !errors.Is(err, ErrMismatch) || !bytes.HasPrefix(blob, got) {
		t.Errorf("got %v after %d bytes, which are a true start: %v", err, len(got), bytes.HasPrefix(blob, got))
	}
	return len(got)
}

func TestWrongTar(t *testing.T) {
	tar := sample(2200 << 10)
	for _, e := range []encoder{parallelGzip(5), goZstd(zstd.SpeedDefault)} {
		blob := e.compress(t, tar)
		parse := parseOf(t, blob, 0)
		damaged := slices.Clone(tar)
		damaged[1500<<10] ^= 1
		if n := wantPrefix(t, blob, parse, damaged, ""); n == len(blob) {
			t.Error("a damaged tar gave the whole blob")
		}
		wantPrefix(t, blob, parse, tar[:len(tar)-1], "the tar ends early")
		wantPrefix(t, blob, parse, append(slices.Clone(tar), 0), "the tar goes on")
	}
}

func TestDamagedParse(t *testing.T) {
	tar := sample(6000)
	for _, e := range []encoder{parallelGzip(5), goZstd(zstd.SpeedFastest)} {
		blob := e.compress(t, tar)
		parse := parseOf(t, blob, 1)
		for i := range parse {
			wantPrefix(t, blob, parse[:i], tar, "the parse ends early")
			damaged := slices.Clone(parse)
			damaged[i] ^= 1 << (i % 8)
			// Some fields of a profile make no difference to so short a tar.
			if got, err := restore(t, damaged, tar); !bytes.HasPrefix(blob, got) || err == nil && len(got) < len(blob) {
				t.Errorf("damage at byte %d gave other bytes, and the error %v", i, err)
			}
		}
		wantPrefix(t, blob, append(slices.Clone(parse), 0), tar, "the parse goes on")
		wantPrefix(t, blob, blob, tar, "does not start as a parse does")
	}
}

func TestLaterVersion(t *testing.T) {
	for _, header := range []string{magic + "\x02\x02", magic + "\x01\x03"} {
		if _, err := restore(t, []byte(header), nil); !errors.Is(err, ErrVersion) {
			t.Errorf("%q: got %v", header, err)
		}
	}
}

func TestAccidentsAreNotMismatches(t *testing.T) {
	tar := sample(6000)
	parse := parseOf(t, goGzip(6).compress(t, tar), 1)
	failsAfter := func(p []byte) io.Reader { return io.MultiReader(bytes.NewReader(p), iotest.ErrReader(errDisk)) }
	cancelled, cancel := context.WithCancelCause(t.Context())
	cancel(errDisk)
	for i, err := range []error{
		Restore(t.Context(), io.Discard, failsAfter(parse[:5]), bytes.NewReader(tar), Options{}),
		Restore(t.Context(), io.Discard, failsAfter(parse[:20]), bytes.NewReader(tar), Options{}),
		Restore(t.Context(), io.Discard, failsAfter(parse), bytes.NewReader(tar), Options{}),
		Restore(t.Context(), io.Discard, bytes.NewReader(parse), failsAfter(tar[:100]), Options{}),
		Restore(t.Context(), io.Discard, bytes.NewReader(parse), failsAfter(tar), Options{}),
		Restore(t.Context(), failingWriter{}, bytes.NewReader(parse), bytes.NewReader(tar), Options{}),
		Restore(cancelled, io.Discard, bytes.NewReader(parse), bytes.NewReader(tar), Options{}),
	} {
		if !errors.Is(err, errDisk) || errors.Is(err, ErrMismatch) {
			t.Errorf("case %d: got %v", i, err)
		}
	}
}

// A client of the mirror gives up on silence, so output must not wait for the end of the tar.
func TestRestoreWritesBeforeTheTarHasArrived(t *testing.T) {
	tar := sample(2200 << 10)
	for _, e := range []encoder{parallelGzip(5), goZstd(zstd.SpeedDefault)} {
		blob := e.compress(t, tar)
		parse := parseOf(t, blob, 0)
		tarOut, tarIn := io.Pipe()
		blobOut, blobIn := io.Pipe()
		go func() { blobIn.CloseWithError(Restore(t.Context(), blobIn, bytes.NewReader(parse), tarOut, Options{})) }()
		_, err := tarIn.Write(tar[:1<<20])
		testkit.Check(t, err)
		start := make([]byte, 100)
		_, err = io.ReadFull(blobOut, start)
		testkit.Check(t, err)
		go func() {
			_, _ = tarIn.Write(tar[1<<20:])
			_ = tarIn.Close()
		}()
		rest, err := io.ReadAll(blobOut)
		if testkit.Check(t, err); !bytes.Equal(append(start, rest...), blob) {
			t.Error("restored other bytes")
		}
	}
}

// forge returns a parse with the given records.
func forge(family lz.Family, records ...[]byte) []byte {
	parse := append([]byte(magic), version, byte(family))
	for _, r := range records {
		parse = append(binary.AppendUvarint(parse, uint64(len(r))), r...)
	}
	return append(parse, 0)
}

func TestForgedParsesCostLittle(t *testing.T) {
	encode := func(part lz.Part, profile predictor.Profile) []byte {
		part.Family = lz.Gzip
		encoded, err := (&record{part: part, profile: profile}).encode(nil, new(predictor.Predictor))
		testkit.Check(t, err)
		return encoded
	}
	nothing := encode(lz.Part{Stream: lz.Stream{Framing: []byte{1}}}, predictor.Profile{})
	emptyBlocks := encode(lz.Part{Stream: lz.Stream{Framing: bytes.Repeat([]byte{2, 1}, 10_000)}}, predictor.Profile{})
	for cause, parse := range map[string][]byte{
		"too many records":           forge(lz.Gzip, slices.Repeat([][]byte{nothing}, 100)...),
		"more framing than its size": forge(lz.Gzip, bytes.TrimRight(emptyBlocks, "\x00")),
		"a record is too long":       binary.AppendUvarint(forge(lz.Gzip)[:len(magic)+2], 1<<30),
		"size out of range":          forge(lz.Gzip, binary.AppendUvarint(nil, 1<<30)),
		"impossible profile":         forge(lz.Gzip, predictor.Profile{Method: predictor.MethodLazy}.Append(make([]byte, 5))),
	} {
		wantPrefix(t, nil, parse, nil, cause)
	}
}
