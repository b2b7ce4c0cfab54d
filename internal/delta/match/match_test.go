package match_test

import (
	"bytes"
	"context"
	"encoding/binary"
	"errors"
	"math/rand/v2"
	"slices"
	"testing"

	"pgregory.net/rapid"

	"github.com/sheaf/sheaf/internal/delta/match"
)

func noise(seed byte, n int) []byte {
	b := make([]byte, n)
	_, _ = rand.NewChaCha8([32]byte{seed}).Read(b)
	return b
}

// unexplained checks the contract of spans and counts the target's bytes that
// they leave out or get wrong.
func unexplained(t rapid.TB, spans []match.Span, target []byte, sources ...[]byte) int {
	t.Helper()
	n, end := len(target), int64(0)
	for _, s := range spans {
		if s.Len <= 0 || s.Target < end || s.End() > int64(len(target)) || s.Offset < 0 || s.Offset+s.Len > int64(len(sources[s.Source])) {
			t.Fatalf("span %+v is out of bounds or out of order", s)
		}
		end = s.End()
		for i := range s.Len {
			if target[s.Target+i] == sources[s.Source][s.Offset+i] {
				n--
			}
		}
	}
	return n
}

func align(t rapid.TB, target []byte, sources ...[]byte) []match.Span {
	t.Helper()
	spans, err := match.Align(context.Background(), target, sources, match.Options{})
	if err != nil {
		t.Fatal(err)
	}
	return spans
}

func TestEditsAcrossSources(t *testing.T) {
	a, b := noise(1, 5000), noise(2, 5000)
	target := slices.Concat(a[100:2000], noise(3, 300), b[1000:3000], a[3000:])
	want := []match.Span{{0, 1900, 0, 100}, {2200, 2000, 2, 1000}, {4200, 2000, 0, 3000}}
	if got := align(t, target, a, nil, b); !slices.Equal(got, want) {
		t.Errorf("got %v, want %v", got, want)
	}
}

func TestMovedAddressesStayOneSpan(t *testing.T) {
	old := noise(1, 64<<10)
	moved := bytes.Clone(old)
	// After the first kilobyte, no seed survives.
	for i := 1024; i+64 < len(moved); i += 8 {
		binary.LittleEndian.PutUint16(moved[i:], binary.LittleEndian.Uint16(moved[i:])+0x140)
	}
	want := []match.Span{{77, int64(len(old)), 0, 0}}
	if got := align(t, slices.Concat(noise(2, 77), moved), old); !slices.Equal(got, want) {
		t.Errorf("got %v, want %v", got, want)
	}
}

func TestUnrelatedDataHasNoSpans(t *testing.T) {
	if got := align(t, noise(1, 1<<16), noise(2, 1<<16)); len(got) != 0 {
		t.Errorf("got %v", got)
	}
}

func TestSpansAreValidAndRepeatable(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		text := rapid.SliceOfN(rapid.ByteRange(0, 3), 0, 600)
		sources := rapid.SliceOfN(text, 0, 3).Draw(t, "sources")
		var target []byte
		for range 4 {
			for _, source := range sources {
				from := rapid.IntRange(0, len(source)).Draw(t, "from")
				target = slices.Concat(target, source[from:], text.Draw(t, "new"))
			}
		}
		spans := align(t, target, sources...)
		unexplained(t, spans, target, sources...)
		if again := align(t, target, sources...); !slices.Equal(spans, again) {
			t.Fatalf("got %v, then %v", spans, again)
		}
	})
}

func TestWindowsFindFarMoves(t *testing.T) {
	a, b := noise(1, 5<<20), noise(2, 1<<20+5)
	target := slices.Concat(a[4<<20:], noise(3, 1000), b, a[:4<<20])
	files := []match.File{bytes.NewReader(a), bytes.NewReader(b)}
	spans, err := match.AlignFiles(t.Context(), bytes.NewReader(target), files, match.Options{Memory: 8 << 20})
	if err != nil {
		t.Fatal(err)
	}
	if n := unexplained(t, spans, target, a, b); n > 1100 || len(spans) > 5 {
		t.Errorf("%d spans leave %d bytes unexplained, want 3 and 1000", len(spans), n)
	}
}

func TestCancel(t *testing.T) {
	ctx, cancel := context.WithCancel(t.Context())
	cancel()
	if _, err := match.Align(ctx, noise(1, 99), [][]byte{noise(2, 99)}, match.Options{}); !errors.Is(err, context.Canceled) {
		t.Errorf("got %v", err)
	}
}
