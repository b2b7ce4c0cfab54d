package predictor

import (
	"bytes"
	"errors"
	"math"
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/sheaf/sheaf/internal/format/lz"
	"github.com/sheaf/sheaf/internal/format/lz/lztest"
	"github.com/sheaf/sheaf/internal/format/lz/zstd"
	"github.com/sheaf/sheaf/internal/format/rangecode"
	"github.com/sheaf/sheaf/internal/testkit"
)

// erratic returns a part with true matches that no encoder would choose.
func erratic(rng *rand.Rand, family lz.Family, history, plain []byte) *lz.Part {
	part := &lz.Part{Stream: lz.Stream{Family: family, Plain: plain}}
	text, origin, repeats := slices.Concat(history, plain), 0, zstd.FirstRepeats()
	for start := len(history); start < len(text); {
		end, fresh := min(start+rng.IntN(1<<rng.IntN(14)), len(text)), rng.IntN(4) == 0
		if part.Runs = append(part.Runs, lz.Run{End: end - len(history), Fresh: fresh}); fresh {
			origin, repeats = start, zstd.FirstRepeats()
		}
		for pos, matched := start, start; pos+minMatch <= end; pos++ {
			from := origin + rng.IntN(pos-origin+1)
			at := bytes.Index(text[from:pos+minMatch-1], text[pos:pos+minMatch])
			if at < 0 || rng.IntN(4) == 0 {
				continue
			}
			dist, length, alt := pos-from-at, minMatch, 0
			for pos+length < min(end, pos+maxDeflate) && text[pos+length] == text[pos+length-dist] && rng.IntN(50) > 0 {
				length++
			}
			if slots := repeats.Slots(uint32(pos - matched)); family == lz.Zstd {
				alt = slices.Index(slots[:], uint32(dist)) + 1
				repeats.Use(uint32(dist), alt-1, uint32(pos-matched))
			}
			part.Tokens = append(part.Tokens, lz.NewToken(pos-len(history), length, dist, alt))
			matched, pos = pos+length, pos+length-1
		}
		start = end
	}
	return part
}

// The encoder is new each time and the decoder has seen all earlier cases, so
// this also fails if anything of one part shows through in the next.
func TestEveryProfileCodesAnyTokens(t *testing.T) {
	rng, decoder := rand.New(rand.NewPCG(1, 1)), new(Predictor)
	for _, family := range []lz.Family{lz.Gzip, lz.Zstd} {
		known := Known(&lz.Part{Stream: lz.Stream{Family: family}}, zstd.Frame{})
		for i, profile := range slices.Concat(known, known, []Profile{{}}) {
			r := lz.Reader{Rest: profile.Append(nil)}
			if got := ReadProfile(&r, family); got != profile || r.Err != nil {
				t.Fatalf("%+v reads back as %+v, %v", profile, got, r.Err)
			}
			text := lztest.Sample(uint64(i), 12_000)
			history := text[:rng.IntN(3000)]
			part := erratic(rng, family, history, text[len(history):])
			encoder, c := new(Predictor), rangecode.NewEncoder()
			encoder.Start(history)
			testkit.Check(t, encoder.Code(c, profile, part))
			got := *part
			got.Tokens = nil
			decoder.Start(history)
			testkit.Check(t, decoder.Code(rangecode.NewDecoder(c.Finish()), profile, &got))
			if !slices.Equal(got.Tokens, part.Tokens) {
				t.Fatalf("%+v decodes other tokens", profile)
			}
		}
	}
}

func TestWorkIsBounded(t *testing.T) {
	// Each short match refutes a guess that has measured all the rest.
	part := &lz.Part{Stream: lz.Stream{Family: lz.Zstd, Plain: make([]byte, maxZstdBlock)}, Runs: []lz.Run{{End: maxZstdBlock, Fresh: true}}}
	for pos := 1; pos+minMatch <= maxZstdBlock; pos += minMatch {
		part.Tokens = append(part.Tokens, lz.NewToken(pos, minMatch, 1, 0))
	}
	if err := new(Predictor).Code(rangecode.NewEncoder(), Known(part, zstd.Frame{})[0], part); !errors.Is(err, ErrWork) {
		t.Errorf("got %v", err)
	}
}

func TestLog2(t *testing.T) {
	for n := 1; n <= maxZstdBlock; n += 1 + n/7 {
		if got, want := float64(log2(n))/(1<<log2Bits), math.Log2(float64(n)); math.Abs(got-want) > 1e-6 {
			t.Errorf("log2(%d) = %v, want %v", n, got, want)
		}
	}
}
