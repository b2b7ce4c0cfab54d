package predict_test

import (
	"bytes"
	"context"
	"errors"
	"flag"
	"math/rand/v2"
	"os"
	"path/filepath"
	"runtime/debug"
	"slices"
	"testing"

	"pgregory.net/rapid"

	"github.com/sheaf/sheaf/internal/format/lz"
	"github.com/sheaf/sheaf/internal/format/lz/family"
	"github.com/sheaf/sheaf/internal/format/lz/lztest"
	"github.com/sheaf/sheaf/internal/format/lz/predict"
	"github.com/sheaf/sheaf/internal/testkit"
)

const tables = 1 << 20

func open(t testkit.Fataler, f lz.Family, packed []byte) *lz.Stream {
	t.Helper()
	s, _, err := family.Open(f, packed, lz.Options{MaxPlain: 1 << 22})
	testkit.Check(t, err)
	return s
}

// edit returns plain with a few bytes changed and some inserted in the middle.
func edit(plain []byte) []byte {
	edited := slices.Insert(slices.Clone(plain), len(plain)/2, []byte("a longer line than before")...)
	for i := 700; i < len(edited); i += 3001 {
		edited[i]++
	}
	return edited
}

// align is the alignment that edit makes.
func align(old, edited *lz.Stream) []predict.Span {
	half := len(old.Plain) / 2
	rest := len(old.Plain) - half
	return []predict.Span{{Len: half, Old: old}, {New: len(edited.Plain) - rest, Len: rest, Old: old, OldPos: half}}
}

func upTo(tokens int) predict.Limits { return predict.Limits{Tokens: tokens, Framing: lz.MaxFraming} }

// link is a sender and a receiver.
type link struct{ sender, receiver *predict.Model }

func newLink(v predict.Version, tables int) link {
	return link{predict.New(v, tables), predict.New(v, tables)}
}

const latest = 2

var versions = rapid.Custom(func(t *rapid.T) predict.Version { return predict.Version(rapid.IntRange(1, latest).Draw(t, "version")) })

// send passes s over and returns what that took.
func (l link) send(t testkit.Fataler, s *lz.Stream, spans []predict.Span) []byte {
	t.Helper()
	data, err := l.sender.Encode(context.Background(), s, spans)
	testkit.Check(t, err)
	got, err := l.receiver.Decode(context.Background(), nil, data, s.Plain, spans, upTo(len(s.Tokens)))
	testkit.Check(t, err)
	if got.Family != s.Family || !slices.Equal(got.Tokens, s.Tokens) || !bytes.Equal(got.Framing, s.Framing) {
		t.Fatalf("the decoded %v stream differs", s.Family)
	}
	return data
}

func TestParsesOfRealProgramsAreSmall(t *testing.T) {
	plain := lztest.Sample(1, 200_000)
	// The most that a parse may take alone and beside the old one, in thousandths of the stream.
	for command, most := range map[string][2]int{
		"gzip -9": {4, 4}, "gzip -1": {130, 60}, "lz4 -9": {40, 4}, "zstd -3": {100, 20}, "zstd -19 --zstd=wlog=18": {80, 30},
		"xz --lzma2=dict=1MiB": {80, 80}, "xz --x86 --lzma2=dict=1MiB": {70, 70},
	} {
		t.Run(command, func(t *testing.T) {
			packed := lztest.Run(t, command, edit(plain))
			f := family.Sniff(packed)
			old, s := open(t, f, lztest.Run(t, command, plain)), open(t, f, packed)
			for i, spans := range [][]predict.Span{nil, align(old, s)} {
				if got := 1000 * len(newLink(latest, predict.DefaultTables).send(t, s, spans)) / len(packed); got > most[i] {
					t.Errorf("with %d spans the parse takes %d thousandths, want at most %d", len(spans), got, most[i])
				}
			}
		})
	}
}

func TestModelLearnsAcrossStreams(t *testing.T) {
	l := newLink(latest, tables)
	s := open(t, lz.Gzip, lztest.Run(t, "gzip -9n", lztest.Sample(2, 3000)))
	first, last := l.send(t, s, nil), []byte(nil)
	for seed := range uint64(20) {
		last = l.send(t, open(t, lz.Gzip, lztest.Run(t, "gzip -9n", lztest.Sample(3+seed, 3000))), nil)
	}
	if 5*len(last) > 4*len(first) {
		t.Errorf("the first stream took %d bytes and the last %d", len(first), len(last))
	}
}

func TestAnyAlignmentRoundTrips(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		l := newLink(versions.Draw(t, "version"), rapid.SampledFrom([]int{0, 40_000, tables}).Draw(t, "tables"))
		plain := lztest.Sample(rapid.Uint64().Draw(t, "seed"), rapid.IntRange(0, 9000).Draw(t, "size"))
		var olds []*lz.Stream
		for range 3 {
			e := rapid.SampledFrom(lztest.Encoders()).Draw(t, "encoder")
			plain = edit(plain)
			s := open(t, e.Family, e.Compress(t, plain))
			var spans []predict.Span
			for pos := 0; len(olds) > 0 && pos < len(plain); {
				old := olds[rapid.IntRange(0, len(olds)-1).Draw(t, "old")]
				at := min(max(pos+rapid.SampledFrom([]int{0, 0, -25, 1000}).Draw(t, "shift"), 0), len(old.Plain))
				n := min(rapid.IntRange(0, 9000).Draw(t, "len"), len(plain)-pos, len(old.Plain)-at)
				spans = append(spans, predict.Span{New: pos, Len: n, Old: old, OldPos: at})
				pos += n + rapid.IntRange(20, 300).Draw(t, "gap")
			}
			l.send(t, s, spans)
			olds = append(olds, s)
		}
	})
}

// No compressor would choose these matches, but each is true.
func TestAnyParseRoundTrips(t *testing.T) {
	for f := lz.Deflate; f.Valid(); f++ {
		rng := rand.New(rand.NewPCG(uint64(f), 0))
		b := lz.NewBuilder(f, lz.Options{MaxPlain: 1 << 20})
		for len(b.Plain) < 60_000 {
			testkit.Check(t, b.Literals(lztest.Sample(rng.Uint64(), 1+rng.IntN(1<<rng.IntN(9)))))
			for range rng.IntN(5) {
				dist := 1 + rng.IntN(min(len(b.Plain), 1<<rng.IntN(17)))
				testkit.Check(t, b.Match(1+rng.IntN(1<<rng.IntN(9)), dist, rng.IntN(lz.MaxAlt+1)))
			}
		}
		s, err := b.Finish()
		testkit.Check(t, err)
		for _, l := range []link{newLink(1, tables), newLink(2, tables)} {
			l.send(t, s, nil)
			l.send(t, s, []predict.Span{{Len: 55_000, Old: s}})
		}
	}
}

func TestRefusals(t *testing.T) {
	ctx := t.Context()
	s := open(t, lz.Gzip, lztest.Run(t, "gzip", lztest.Sample(4, 5000)))
	data := newLink(latest, tables).send(t, s, nil)
	if _, err := predict.New(latest, tables).Decode(ctx, nil, data, s.Plain, nil, upTo(len(s.Tokens)-1)); !errors.Is(err, lz.ErrLimit) {
		t.Errorf("too many tokens: %v", err)
	}
	if _, err := predict.New(latest, tables).Decode(ctx, nil, data, s.Plain, nil, predict.Limits{Tokens: len(s.Tokens), Framing: len(s.Framing) - 1}); !errors.Is(err, lz.ErrLimit) {
		t.Errorf("too much framing: %v", err)
	}
	for _, spans := range [][]predict.Span{
		{{Len: 1}}, {{Len: 5001, Old: s}}, {{Len: 9, Old: s, OldPos: 4995}}, {{Len: 9, Old: s, OldPos: -1}},
		{{Len: 9, Old: s}, {New: 8, Len: 1, Old: s}},
	} {
		if _, err := predict.New(latest, tables).Decode(ctx, nil, data, s.Plain, spans, upTo(len(s.Tokens))); !errors.Is(err, lz.ErrInvalid) {
			t.Errorf("bad alignment: %v", err)
		}
	}
	lie := &lz.Stream{Family: lz.LZ4, Plain: []byte("abcdefgh"), Tokens: []lz.Token{lz.NewToken(4, 4, 4, 0)}}
	if _, err := predict.New(latest, tables).Encode(ctx, lie, nil); !errors.Is(err, lz.ErrInvalid) {
		t.Errorf("false match: %v", err)
	}
	stopped, stop := context.WithCancel(ctx)
	stop()
	if _, err := predict.New(latest, tables).Encode(stopped, s, nil); !errors.Is(err, context.Canceled) {
		t.Errorf("cancelled: %v", err)
	}
}

var record = flag.Bool("record", false, "record golden files that are missing; released ones never change")

var goldenCommands = map[string]string{
	"gz": "gzip -9n", "xz": "xz --x86 --lzma2=dict=64KiB", "zst": "zstd -19 --zstd=wlog=13", "lz4": "lz4 -9",
}

func golden(t testing.TB, name string, create func() []byte) []byte {
	path := filepath.Join("testdata", name)
	data, err := os.ReadFile(path)
	if *record && errors.Is(err, os.ErrNotExist) {
		data = create()
		err = os.WriteFile(path, data, 0o644)
	}
	testkit.Check(t, err)
	return data
}

// goldenPair returns an old and a new stream, and the bytes of each.
func goldenPair(t testing.TB, ext string) (streams [2]*lz.Stream, packed [2][]byte) {
	plain := lztest.Sample(5, 16_000)
	for i, name := range []string{"old.", "new."} {
		packed[i] = golden(t, name+ext, func() []byte { return lztest.Run(t, goldenCommands[ext], plain) })
		streams[i], plain = open(t, family.Sniff(packed[i]), packed[i]), edit(plain)
	}
	return streams, packed
}

// The files in testdata pin each version: one model decodes the old stream with no
// alignment, then the new one aligned with it.
func TestGolden(t *testing.T) {
	for version, suffix := range map[predict.Version]string{1: ".parse", 2: ".parse2"} {
		for ext := range goldenCommands {
			streams, packed := goldenPair(t, ext)
			l, spans := newLink(version, tables), [2][]predict.Span{nil, align(streams[0], streams[1])}
			m := predict.New(version, tables)
			for i, name := range []string{"old.", "new."} {
				data := golden(t, name+ext+suffix, func() []byte { return l.send(t, streams[i], spans[i]) })
				s, err := m.Decode(t.Context(), nil, data, streams[i].Plain, spans[i], upTo(len(streams[i].Tokens)))
				testkit.Check(t, err)
				if out, err := family.Write(s, len(packed[i])); err != nil || !bytes.Equal(out, packed[i]) {
					t.Errorf("%s%s%s is not rebuilt: %v", name, ext, suffix, err)
				}
			}
		}
	}
}

// FuzzDecode runs the parse decoder of both versions. Its text and framing are
// short, so that it gets through many inputs.
func FuzzDecode(f *testing.F) {
	defer debug.SetGCPercent(debug.SetGCPercent(400)) // each input leaves a model behind
	var pairs [][2]*lz.Stream
	plain := lztest.Sample(5, 300)
	for i, ext := range []string{"gz", "xz", "zst", "lz4"} {
		var pair [2]*lz.Stream
		for release, plain := range [][]byte{plain, edit(plain)} {
			packed := lztest.Run(f, goldenCommands[ext], plain)
			pair[release] = open(f, family.Sniff(packed), packed)
		}
		pairs = append(pairs, pair)
		for version := range predict.Version(latest) {
			f.Add(newLink(1+version, 0).send(f, pair[1], align(pair[0], pair[1])), uint8(i), uint8(version), true)
			f.Add(newLink(1+version, 0).send(f, pair[1], nil), uint8(i), uint8(version), false)
		}
	}
	f.Fuzz(func(t *testing.T, data []byte, which, version uint8, aligned bool) {
		pair := pairs[int(which)%len(pairs)]
		var spans []predict.Span
		if aligned {
			spans = align(pair[0], pair[1])
		}
		s, err := predict.New(1+predict.Version(version%latest), 0).Decode(t.Context(), nil, data, pair[1].Plain, spans, predict.Limits{Tokens: 300, Framing: 32})
		if err != nil {
			return
		}
		// A decoded stream may guide the next, which relies on this.
		testkit.Check(t, s.Check(s.Family))
		if out, _ := family.Write(s, 300); len(out) > 300 {
			t.Fatalf("wrote %d bytes", len(out))
		}
	})
}
