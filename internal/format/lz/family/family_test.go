package family_test

import (
	"archive/zip"
	"bytes"
	"errors"
	"io"
	"os"
	"path/filepath"
	"slices"
	"testing"

	"pgregory.net/rapid"

	"github.com/sheaf/sheaf/internal/format/lz"
	"github.com/sheaf/sheaf/internal/format/lz/family"
	"github.com/sheaf/sheaf/internal/format/lz/lztest"
	"github.com/sheaf/sheaf/internal/testkit"
)

// roundTrip checks all that Open and Write promise for one stream.
func roundTrip(t testkit.Fataler, f lz.Family, packed, plain []byte) *lz.Stream {
	t.Helper()
	// A kernel's payload is followed by its size.
	src := slices.Concat(packed, lz.AppendUint(nil, uint64(len(plain)), 4), []byte("and more"))
	s, n, err := family.Open(f, src, lz.Options{MaxPlain: len(plain)})
	testkit.Check(t, err)
	if n != len(packed) || !bytes.Equal(s.Plain, plain) {
		t.Fatalf("took %d of %d bytes and gave %d of %d", n, len(packed), len(s.Plain), len(plain))
	}
	out, err := family.Write(s, n)
	testkit.Check(t, err)
	if !bytes.Equal(out, packed) {
		t.Fatalf("the rewritten stream differs")
	}
	if _, err := family.Write(s, n-1); !errors.Is(err, lz.ErrLimit) {
		t.Fatalf("writing into too little gave %v", err)
	}
	only, n, err := family.Open(f, src, lz.Options{MaxPlain: len(plain), PlainOnly: true, Reserve: true})
	testkit.Check(t, err)
	if n != len(packed) || !bytes.Equal(only.Plain, plain) || len(only.Tokens)+len(only.Framing) > 0 {
		t.Fatalf("the plain-only stream differs")
	}
	if _, _, err := family.Open(f, src, lz.Options{MaxPlain: len(plain) - 1}); len(plain) > 0 && !errors.Is(err, lz.ErrLimit) {
		t.Fatalf("opening with too few bytes allowed gave %v", err)
	}
	few := lz.Options{MaxPlain: len(plain), MaxTokens: len(s.Tokens) - 1}
	if _, _, err := family.Open(f, src, few); few.MaxTokens > 0 && !errors.Is(err, lz.ErrLimit) {
		t.Fatalf("opening with too few tokens allowed gave %v", err)
	}
	return s
}

func TestLongRealPrograms(t *testing.T) {
	samples := [][]byte{{}, {'x'}, lztest.Sample(1, 300), lztest.Sample(2, 9000), lztest.Sample(3, 400_000), make([]byte, 300_000)}
	for _, command := range []string{
		"gzip -1", "gzip -6", "gzip -9n", "gzip --rsyncable",
		"xz -0", "xz -2e -C none", "xz -1 -C sha256 --block-size=70000", "xz -1 -T2 --block-size=150000",
		"xz --check=crc32 --lzma2=dict=1MiB", "xz --check=crc32 --x86 --lzma2=,dict=2MiB",
		"xz --x86=start=4096 --lzma2=preset=0,lc=0,lp=2,pb=0 --block-size=99999", "xz --arm64 --lzma2=preset=0,lc=4,pb=4",
		"zstd --fast=5", "zstd -1 --no-check", "zstd -3 --long=20", "zstd -9", "zstd -19 --zstd=wlog=20,clog=18,hlog=18",
		"zstd -5 --no-compress-literals", "zstd -3 --target-compressed-block-size=1400",
		"lz4 -1", "lz4 -9 -BD -B4", "lz4 -12 -BX -B5 --no-frame-crc", "lz4 -l -9",
	} {
		t.Run(command, func(t *testing.T) {
			for _, plain := range samples {
				packed := lztest.Run(t, command, plain)
				if len(packed) > 4 { // an empty legacy stream is only its magic
					roundTrip(t, family.Sniff(packed), packed, plain)
				}
			}
		})
	}
}

func TestContentSizesInHeaders(t *testing.T) {
	testkit.Need(t, "zstd", "lz4")
	path := filepath.Join(t.TempDir(), "plain")
	for _, size := range []int{0, 255, 256, 65791, 65792} {
		plain := lztest.Sample(4, size)
		testkit.Check(t, os.WriteFile(path, plain, 0o600))
		roundTrip(t, lz.Zstd, lztest.Run(t, "zstd -c "+path, nil), plain)
		roundTrip(t, lz.LZ4, lztest.Run(t, "lz4 -c --content-size "+path, nil), plain)
	}
}

func TestLegacyLZ4EndsWithoutAMark(t *testing.T) {
	for _, size := range []int{8 << 20, 8<<20 + 5000} {
		plain := append(make([]byte, size-9000), lztest.Sample(5, 9000)...)
		roundTrip(t, lz.LZ4, lztest.Run(t, "lz4 -l", plain), plain)
	}
}

func TestZipMembers(t *testing.T) {
	plain := lztest.Sample(6, 200_000)
	for _, command := range []string{"zip -q -1", "zip -q -6", "zip -q -9"} {
		archive := lztest.Run(t, command, plain)
		r, err := zip.NewReader(bytes.NewReader(archive), int64(len(archive)))
		testkit.Check(t, err)
		raw, err := r.File[0].OpenRaw()
		testkit.Check(t, err)
		packed, err := io.ReadAll(raw)
		testkit.Check(t, err)
		roundTrip(t, lz.Deflate, packed, plain)
	}
}

func TestGoEncoders(t *testing.T) {
	plain := lztest.Sample(7, 300_000)
	for _, e := range lztest.Encoders() {
		t.Run(e.Name, func(t *testing.T) { roundTrip(t, e.Family, e.Compress(t, plain), plain) })
	}
}

func TestAnyInputRoundTrips(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		e := rapid.SampledFrom(lztest.Encoders()).Draw(t, "encoder")
		parts := [][]byte{
			lztest.Sample(rapid.Uint64().Draw(t, "seed"), rapid.IntRange(0, 20_000).Draw(t, "size")),
			bytes.Repeat(rapid.SliceOfN(rapid.Byte(), 0, 40).Draw(t, "pattern"), rapid.IntRange(0, 300).Draw(t, "times")),
		}
		roundTrip(t, e.Family, e.Compress(t, parts...), slices.Concat(parts...))
	})
}

func TestTablesOfCommonEncodersAreDerived(t *testing.T) {
	plain := lztest.Sample(8, 120_000)
	// One table spelt out would take more than this.
	for command, most := range map[string]int{"gzip -9": 50, "zstd -3": 30, "zstd -9": 30, "xz -1": 16} {
		packed := lztest.Run(t, command, plain)
		if s := roundTrip(t, family.Sniff(packed), packed, plain); len(s.Framing) > most {
			t.Errorf("%s: %d bytes of framing, want at most %d", command, len(s.Framing), most)
		}
	}
}

func TestUnusualSpellings(t *testing.T) {
	roundTrip(t, lz.Zstd, []byte("\x53\x2a\x4d\x18\x03\x00\x00\x00abc"), nil)
	// A stored block whose padding bits are set.
	roundTrip(t, lz.Deflate, []byte("\xf9\x01\x00\xfe\xffa"), []byte("a"))
	// A fixed block that spells length 258 as symbol 284 with 31 extra.
	s := roundTrip(t, lz.Deflate, []byte("\x4b\x1c\xf9\x00\x00"), bytes.Repeat([]byte("a"), 259))
	if want := lz.NewToken(1, 258, 1, 1); !slices.Equal(s.Tokens, []lz.Token{want}) {
		t.Errorf("tokens are %v", s.Tokens)
	}
}

func TestUnsupportedStreamsAreErrors(t *testing.T) {
	for f, packed := range map[lz.Family][]byte{
		lz.XZ:   lztest.Run(t, "xz --delta --lzma2=preset=0", []byte("plain")),
		lz.Zstd: []byte("\x28\xb5\x2f\xfd\x21\x07\x00\x01\x00\x00"), // needs dictionary 7
		lz.Gzip: []byte("plain text"),
		lz.None: {},
	} {
		if _, _, err := family.Open(f, packed, lz.Options{MaxPlain: 100}); !errors.Is(err, lz.ErrInvalid) {
			t.Errorf("%v: got %v", f, err)
		}
	}
}
