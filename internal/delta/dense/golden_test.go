package dense

import (
	"bytes"
	"compress/gzip"
	"debug/elf"
	"flag"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/opencontainers/go-digest"

	"github.com/sheaf/sheaf/internal/testkit"
)

// The golden delta of a released version is never written again: its passing is
// what shows that old deltas still apply.
var writeGolden = flag.Bool("write-golden", false, "write the golden delta of a format version that has none")

// golden loads the old files and the payloads, which are named POSITION-DIFFID.payload.
func golden(t testkit.Fataler) (made, files) {
	t.Helper()
	packed, err := os.ReadFile("testdata/v1/old.tar.gz")
	testkit.Check(t, err)
	r, err := gzip.NewReader(bytes.NewReader(packed))
	testkit.Check(t, err)
	layer, err := io.ReadAll(r)
	testkit.Check(t, err)
	old := files{}
	for _, m := range membersOf(t, layer) {
		old[m.Names[0]] = layer[m.Offset:][:m.Size]
	}
	paths, err := filepath.Glob("testdata/v1/*.payload")
	testkit.Check(t, err)
	var m made
	for _, path := range paths {
		payload, err := os.ReadFile(path)
		testkit.Check(t, err)
		_, hex, _ := strings.Cut(strings.TrimSuffix(filepath.Base(path), ".payload"), "-")
		m.diffIDs, m.payloads = append(m.diffIDs, digest.NewDigestFromEncoded(digest.SHA256, hex)), append(m.payloads, payload)
	}
	return m, old
}

func TestVersion1StillApplies(t *testing.T) {
	if *writeGolden {
		makeGolden(t, fmt.Sprintf("testdata/v%d", LatestVersion))
	}
	m, old := golden(t)
	if len(m.payloads) != 2 {
		t.Fatalf("found %d payloads", len(m.payloads))
	}
	testkit.Check(t, m.apply(t, old, t.TempDir()))
}

// release returns files that between them use every part of the format.
func release(t *testing.T, version string, patched bool) (system, boot files) {
	program := func(machine elf.Machine, object bool) []byte {
		p := testkit.Program{Machine: machine, Object: object, Kernel: !object, Functions: 40, Patched: patched}
		if patched {
			p.Functions += 3
		}
		data := p.Build()
		for i := 0; patched && i < 12; i++ {
			data[4100+i*i*19] += 8
		}
		return data
	}
	text := func(seed uint64) []byte {
		if patched {
			return slices.Concat(testkit.Prose(seed+10, 400), edited(testkit.Prose(seed, 5000)))
		}
		return testkit.Prose(seed, 5000)
	}
	modules := "usr/lib/modules/" + version + "/" + strings.Repeat("deep/", 20)
	system = files{
		"usr/bin/x86": program(elf.EM_X86_64, false), "usr/bin/arm": program(elf.EM_AARCH64, false), "etc/same": testkit.Prose(9, 300),
		modules + "a.ko.xz":  through(t, "xz --x86 --lzma2")(program(elf.EM_X86_64, true)),
		modules + "b.ko.zst": through(t, "zstd -19")(program(elf.EM_AARCH64, true)),
		"usr/share/news.gz":  through(t, "gzip -9")(text(1)), "usr/share/app.jar": files{"a.class": text(2)}.zip(t),
	}
	if patched {
		system["usr/share/key"], system["usr/share/key.bak"] = testkit.Noise(1, 600), testkit.Noise(1, 600)
	}
	main := through(t, "zstd")(files{"init": text(3), "bin/x86": system["usr/bin/x86"]}.cpio(t))
	image := program(elf.EM_AARCH64, false)[0x1000:]
	copy(image[56:], "ARM\x64")
	return system, files{
		"boot/Image-" + version:   image,
		"boot/initrd-" + version:  slices.Concat(files{"a.ko.xz": system[modules+"a.ko.xz"]}.cpio(t), main),
		"boot/vmlinuz-" + version: slices.Concat(testkit.Noise(2, 200), through(t, "lz4 -9 -l")(text(4)), []byte{0, 0, 0, 0}),
	}
}

func makeGolden(t *testing.T, dir string) {
	testkit.Check(t, os.Mkdir(dir, 0o755))
	old, boot := release(t, "6.1.0", false)
	for name, data := range boot {
		old[name] = data
	}
	testkit.Check(t, os.WriteFile(filepath.Join(dir, "old.tar.gz"), testkit.Gzip(old.tar()), 0o644))
	system, boot := release(t, "6.1.1", true)
	m := roundTrip(t, old, system, boot)
	for i, payload := range m.payloads {
		testkit.Check(t, os.WriteFile(filepath.Join(dir, fmt.Sprintf("%d-%s.payload", i, m.diffIDs[i].Encoded())), payload, 0o644))
	}
}
