package layerparse

import (
	"crypto/sha256"
	"flag"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/sheaf/sheaf/internal/format/lz/lztest"
	"github.com/sheaf/sheaf/internal/testkit"
)

// Each line of the list has the name of a parse, the size of the sample that is
// its tar, and the SHA-256 of its blob. Registries and stores hold such parses
// for ever: add to them, but never change one.
const goldenList = "testdata/v1/list"

var addGolden = flag.String("add", "", "add a golden parse, given as `NAME SIZE COMMAND...`, where the command compresses its input")

func TestGolden(t *testing.T) {
	if *addGolden != "" {
		add(t, *addGolden)
		return
	}
	list, err := os.ReadFile(goldenList)
	testkit.Check(t, err)
	tar := sample(14 << 20)
	for line := range strings.Lines(string(list)) {
		var name, digest string
		var size int
		_, err := fmt.Sscan(line, &name, &size, &digest)
		testkit.Check(t, err)
		t.Run(name, func(t *testing.T) {
			parse, err := os.ReadFile(goldenPath(name))
			testkit.Check(t, err)
			blob, err := restore(t, parse, tar[:size])
			testkit.Check(t, err)
			if got := fmt.Sprintf("%x", sha256.Sum256(blob)); got != digest {
				t.Errorf("restored a blob with the digest %s, want %s", got, digest)
			}
		})
	}
}

func goldenPath(name string) string { return filepath.Join(filepath.Dir(goldenList), name+".parse") }

func add(t *testing.T, request string) {
	var name string
	var size int
	_, err := fmt.Sscan(request, &name, &size)
	testkit.Check(t, err)
	blob := lztest.Run(t, strings.Join(strings.Fields(request)[2:], " "), sample(size))
	write := func(path string, mode int, data []byte) {
		f, err := os.OpenFile(path, os.O_WRONLY|os.O_CREATE|mode, 0o644)
		testkit.Check(t, err)
		_, err = f.Write(data)
		testkit.Check(t, err)
		testkit.Check(t, f.Close())
	}
	write(goldenPath(name), os.O_EXCL, roundTrip(t, blob))
	write(goldenList, os.O_APPEND, fmt.Appendf(nil, "%s %d %x\n", name, size, sha256.Sum256(blob)))
}
