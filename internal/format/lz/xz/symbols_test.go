package xz

import (
	"bytes"
	"encoding/binary"
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/sheaf/sheaf/internal/format/lz"
	"github.com/sheaf/sheaf/internal/testkit"
)

func randomModel(t *testing.T, rng *rand.Rand) model {
	var m model
	lc := rng.IntN(5)
	testkit.Check(t, m.setProperties(byte((rng.IntN(5)*5+rng.IntN(5-lc))*9+lc)))
	m.reset()
	return m
}

// randomText returns a text that has every kind of symbol, after floor bytes of
// an earlier dictionary, and its block.
func randomText(t *testing.T, rng *rand.Rand, floor int) ([]byte, lz.Block) {
	b, recent := lz.NewBuilder(lz.XZ, lz.Options{MaxPlain: 1 << 20}), []uint32{1, 1, 1, 1}
	testkit.Check(t, b.Literals(make([]byte, floor)))
	testkit.Check(t, b.Literals([]byte{1}))
	for range 300 {
		for range rng.IntN(3) {
			testkit.Check(t, b.Literals([]byte{byte(rng.IntN(1 << rng.IntN(9)))}))
		}
		slot, length := rng.IntN(8), minMatch+rng.IntN(min(1<<rng.IntN(10), maxMatch-1))
		dist, used := uint32(1+rng.IntN(min(len(b.Plain)-floor, 1<<rng.IntN(15)))), lz.Explicit
		if slot < len(recent) {
			dist, used = recent[slot], slot
		}
		if slot == 0 && rng.IntN(2) == 0 {
			length = 1
		}
		testkit.Check(t, b.Match(length, int(dist), lz.AltFor(used, lz.FirstSlot(dist, recent))))
		recent = slices.Insert(slices.Delete(recent, min(slot, 3), min(slot, 3)+1), 0, dist)
	}
	testkit.Check(t, b.Literals(testkit.Noise(rng.Uint64(), rng.IntN(3))))
	return b.Plain, lz.Block{Start: floor, End: len(b.Plain), Tokens: b.Tokens}
}

func TestFastEncoderEqualsPortable(t *testing.T) {
	rng, refused := rand.New(rand.NewPCG(3, 4)), 0
	for round := range 600 {
		fast := randomModel(t, rng)
		portable, floor := fast, rng.IntN(3)*rng.IntN(1000)
		text, block := randomText(t, rng, floor)
		if round%2 == 1 {
			at := &block.Tokens[rng.IntN(len(block.Tokens))]
			pos, length, dist, alt := int(at.Pos), at.Len(), int(at.Dist), at.Alt()
			*at = [...]lz.Token{
				lz.NewToken(pos, 1, dist, alt), lz.NewToken(pos, length, pos, alt), lz.NewToken(pos, length, dist, rng.IntN(lz.MaxAlt+1)),
			}[rng.IntN(3)]
		}
		var got, want output
		start := rangeEncoder{width: 1<<32 - 1, pos: 1}
		gotEnd, gotErr := fast.encodeSymbols(start, &got, text, floor, block)
		wantEnd, wantErr := portable.encodeSymbolsPortable(start, &want, text, floor, block)
		switch {
		case round%2 == 1 && gotErr != nil && wantErr != nil:
			refused++
		case gotErr != nil || wantErr != nil:
			t.Fatalf("round %d: the errors are %v and %v", round, gotErr, wantErr)
		case gotEnd != wantEnd || fast != portable || !slices.Equal(got[:gotEnd.pos], want[:wantEnd.pos]):
			t.Fatalf("round %d: the encoders disagree", round)
		}
	}
	if refused == 0 {
		t.Error("no damaged parse was refused")
	}
}

func TestEncoderRefusesWhatAChunkCannotHold(t *testing.T) {
	for name, c := range map[string]struct {
		text   []byte
		tokens []lz.Token
	}{
		"too many bytes":   {text: testkit.Noise(1, 3*maxChunkPacked)},
		"too long a match": {make([]byte, 2+maxMatch), []lz.Token{lz.NewToken(1, maxMatch+1, 1, 0)}},
	} {
		m := randomModel(t, rand.New(rand.NewPCG(5, 6)))
		if _, err := m.encodeChunk(nil, new(output), c.text, 0, lz.Block{End: len(c.text), Tokens: c.tokens}); err == nil {
			t.Errorf("%s: no error", name)
		}
	}
}

func TestFastDecoderEqualsPortable(t *testing.T) {
	rng := rand.New(rand.NewPCG(1, 2))
	for round := range 600 {
		encoder := randomModel(t, rng)
		fast, portable := encoder, encoder
		text, block := randomText(t, rng, 0)
		packed, err := encoder.encodeChunk(nil, new(output), text, 0, block)
		testkit.Check(t, err)
		size := len(text)
		damaged := round%2 == 1
		if damaged {
			packed[len(packed)-1-rng.IntN(len(packed)>>rng.IntN(8))] ^= 1 << rng.IntN(8)
		}
		var in input
		copy(in[:], packed)
		start := rangeDecoder{width: 1<<32 - 1, code: binary.BigEndian.Uint32(packed[1:]), pos: 5}
		options := lz.Options{MaxPlain: size, Reserve: true}
		got, want := lz.NewBuilder(lz.XZ, options), lz.NewBuilder(lz.XZ, options)
		gotEnd, gotErr := fast.decodeSymbols(start, &in, maxChunkPacked, got, size)
		wantEnd, wantErr := portable.decodeSymbolsPortable(start, &in, want, size)
		switch {
		case damaged && gotErr != nil && wantErr != nil:
		case gotErr != nil || wantErr != nil:
			t.Fatalf("round %d: the errors are %v and %v", round, gotErr, wantErr)
		case gotEnd != wantEnd || fast != portable || !bytes.Equal(got.Plain, want.Plain) || !slices.Equal(got.Tokens, want.Tokens):
			t.Fatalf("round %d: the decoders disagree", round)
		}
	}
}
