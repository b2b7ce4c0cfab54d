package xz_test

import (
	"bytes"
	"fmt"
	"io"
	"math/rand/v2"
	"os/exec"
	"slices"
	"testing"

	"github.com/sheaf/sheaf/internal/format/lz/xz"
	"github.com/sheaf/sheaf/internal/testkit"
)

func compressed(t *testing.T, plain []byte) []byte {
	t.Helper()
	var packed, back bytes.Buffer
	testkit.Check(t, xz.Compress(t.Context(), &packed, bytes.NewReader(plain), int64(len(plain))))
	testkit.Check(t, xz.Decompress(&back, bytes.NewReader(packed.Bytes())))
	if !bytes.Equal(back.Bytes(), plain) {
		t.Fatalf("%d bytes came back different", len(plain))
	}
	return packed.Bytes()
}

func throughXZ(t *testing.T, input []byte, args ...string) []byte {
	t.Helper()
	cmd := exec.CommandContext(t.Context(), "xz", args...)
	cmd.Stdin = bytes.NewReader(input)
	out, err := cmd.Output()
	testkit.Check(t, err)
	return out
}

// mixture has noise that must be stored, first and in the middle, then text, a
// second copy of the noise, and the sparse bytes of a binary patch.
func mixture() []byte {
	random := rand.New(rand.NewPCG(1, 2))
	var text []byte
	for i := range 8000 {
		text = fmt.Appendf(text, "line %d holds %x of %d\n", i, random.IntN(300), random.IntN(7))
	}
	sparse := make([]byte, 3<<20)
	for range 20000 {
		sparse[random.IntN(len(sparse))] = byte(16 * random.IntN(3))
	}
	noise := testkit.Noise(1, 150_000)
	return slices.Concat(noise, text, testkit.Noise(2, 150_000), text[:5000], noise, sparse)
}

func TestCompressIsAsGoodAsXZ(t *testing.T) {
	testkit.Need(t, "xz")
	for _, plain := range [][]byte{nil, {7}, []byte("abcabcabcabc"), mixture()} {
		ours, theirs := compressed(t, plain), throughXZ(t, plain, "-6")
		if !bytes.Equal(throughXZ(t, ours, "-d"), plain) {
			t.Errorf("xz reads %d bytes differently", len(plain))
		}
		if len(ours) > len(theirs)*102/100+4 {
			t.Errorf("%d bytes became %d; xz makes %d", len(plain), len(ours), len(theirs))
		}
	}
}

func TestDecompressSlidesItsWindow(t *testing.T) {
	testkit.Need(t, "xz")
	plain := bytes.Repeat(mixture()[140_000:200_003], 200)
	for _, args := range [][]string{{"-0"}, {"-0", "-Csha256", "-T2", "--block-size=5MiB"}, {"-0", "-Cnone"}} {
		packed := throughXZ(t, plain, args...)
		var got bytes.Buffer
		if err := xz.Decompress(&got, bytes.NewReader(packed)); err != nil || !bytes.Equal(got.Bytes(), plain) {
			t.Errorf("xz %v: %v", args, err)
		}
		testkit.WantError(t, xz.Decompress(io.Discard, bytes.NewReader(packed[:len(packed)-1])), "truncated")
	}
	huge := throughXZ(t, []byte("x"), "--lzma2=preset=0,dict=96MiB")
	testkit.WantError(t, xz.Decompress(io.Discard, bytes.NewReader(huge)), "limit")
}

func FuzzCompress(f *testing.F) {
	f.Add([]byte("abcabcabd abcabcabd\x00\x00\x00\x00"), uint8(30))
	f.Fuzz(func(t *testing.T, data []byte, copies uint8) {
		plain := bytes.Repeat(data, int(copies))
		for i := 0; i < len(plain); i += int(plain[i]) + 1 {
			plain[i]++
		}
		packed := compressed(t, plain)
		copy(packed[min(int(copies), len(packed)):], data)
		var got bytes.Buffer
		if err := xz.Decompress(&got, bytes.NewReader(packed)); err == nil && len(data) > 0 && copies > 12 && !bytes.Equal(got.Bytes(), plain) {
			t.Fatal("damage went unnoticed")
		}
	})
}
