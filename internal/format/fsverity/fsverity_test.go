package fsverity_test

import (
	"os"
	"path/filepath"
	"strings"
	"testing"

	"pgregory.net/rapid"

	"github.com/sheaf/sheaf/internal/format/fsverity"
	"github.com/sheaf/sheaf/internal/testkit"
)

func TestAgreesWithFsverityUtils(t *testing.T) {
	testkit.Need(t, "fsverity")
	const block = fsverity.BlockSize
	path := filepath.Join(t.TempDir(), "file")
	for _, a := range []fsverity.Algorithm{fsverity.SHA256, fsverity.SHA512} {
		full := block / a.Size() * block // the data under one block of hashes
		hash := fsverity.New(a)          // one for all, since Finish resets it
		sizes := []int{0, 1, block - 1, block, block + 1, full - 1, full, full + 1, 2 * full, 3*full + 5}
		if a == fsverity.SHA512 {
			sizes = append(sizes, 64*full, 64*full+1)
		}
		for _, size := range sizes {
			data := testkit.Noise(uint64(size), size)
			clear(data[size/3 : size*2/3])
			testkit.Check(t, os.WriteFile(path, data, 0o644))
			want := strings.TrimSpace(testkit.Run(t, "fsverity", "digest", "--compact", "--hash-alg="+a.String(), path))
			_, _ = hash.Write(data)
			if got := hash.Finish().String(); got != want {
				t.Errorf("%s of %d bytes is %s, want %s", a, size, got, want)
			}
		}
	}
}

func TestHowAFileIsCutDoesNotMatter(t *testing.T) {
	data := testkit.Noise(1, 300_000)
	rapid.Check(t, func(t *rapid.T) {
		whole := data[:rapid.IntRange(0, len(data)).Draw(t, "size")]
		hash := fsverity.New(fsverity.SHA512)
		for rest := whole; len(rest) > 0; {
			n := rapid.IntRange(1, len(rest)).Draw(t, "write")
			_, _ = hash.Write(rest[:n])
			rest = rest[n:]
		}
		want := fsverity.Sum(fsverity.SHA512, whole)
		if got, err := fsverity.Parse(hash.Finish().String()); err != nil || got != want {
			t.Fatalf("got %s, %v; want %s", got, err, want)
		}
	})
}
