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

// randomChunk returns a chunk that has every kind of symbol, and the size of its text.
func randomChunk(t *testing.T, rng *rand.Rand, m *model) ([]byte, int) {
	b, recent := lz.NewBuilder(lz.XZ, lz.Options{MaxPlain: 1 << 20}), []uint32{1, 1, 1, 1}
	testkit.Check(t, b.Literals([]byte{1}))
	for range 300 {
		for range rng.IntN(3) {
			testkit.Check(t, b.Literals([]byte{byte(rng.IntN(1 << rng.IntN(9)))}))
		}
		slot, length := rng.IntN(8), minMatch+rng.IntN(min(1<<rng.IntN(10), maxMatch-1))
		dist, used := uint32(1+rng.IntN(min(len(b.Plain), 1<<rng.IntN(15)))), lz.Explicit
		if slot < len(recent) {
			dist, used = recent[slot], slot
		}
		if slot == 0 && rng.IntN(2) == 0 {
			length = 1
		}
		testkit.Check(t, b.Match(length, int(dist), lz.AltFor(used, lz.FirstSlot(dist, recent))))
		recent = slices.Insert(slices.Delete(recent, min(slot, 3), min(slot, 3)+1), 0, dist)
	}
	packed, err := m.encodeChunk(nil, new(output), b.Plain, 0, lz.Block{End: len(b.Plain), Tokens: b.Tokens})
	testkit.Check(t, err)
	return packed, len(b.Plain)
}

func TestFastDecoderEqualsPortable(t *testing.T) {
	rng := rand.New(rand.NewPCG(1, 2))
	for round := range 600 {
		var fresh model
		lc := rng.IntN(5)
		testkit.Check(t, fresh.setProperties(byte((rng.IntN(5)*5+rng.IntN(5-lc))*9+lc)))
		fresh.reset()
		encoder, fast, portable := fresh, fresh, fresh
		packed, size := randomChunk(t, rng, &encoder)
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
