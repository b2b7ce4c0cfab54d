package dense

import (
	"bytes"
	"compress/gzip"
	"debug/elf"
	"flag"
	"fmt"
	"io"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/opencontainers/go-digest"

	"github.com/sheaf/sheaf/internal/delta/codec"
	"github.com/sheaf/sheaf/internal/testkit"
	"github.com/sheaf/sheaf/internal/testkit/bootctest"
)

// The golden delta of a released version is never written again: its passing is
// what shows that old deltas still apply.
var writeGolden = flag.Bool("write-golden", false, "write the golden delta of a format version that has none")

func gunzip(t testkit.Fataler, packed []byte) []byte {
	t.Helper()
	r, err := gzip.NewReader(bytes.NewReader(packed))
	testkit.Check(t, err)
	plain, err := io.ReadAll(r)
	testkit.Check(t, err)
	return plain
}

// golden loads the old files and the payloads, which are named POSITION-DIFFID.payload.
func golden(t testkit.Fataler, name string) (made, files) {
	t.Helper()
	packed, err := os.ReadFile(filepath.Join("testdata", name, "old.tar.gz"))
	testkit.Check(t, err)
	layer, old := gunzip(t, packed), files{}
	for _, m := range membersOf(t, layer) {
		old[m.Names[0]] = layer[m.Offset:][:m.Size]
	}
	paths, err := filepath.Glob(filepath.Join("testdata", name, "*.payload"))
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

func TestReleasedVersionsStillApply(t *testing.T) {
	if *writeGolden {
		makeGolden(t, fmt.Sprintf("testdata/v%d", LatestVersion))
	}
	for name, payloads := range map[string]int{"v1": 2, "v2": 2, "v2-large": 2, "v2-ostree": 3} {
		m, old := golden(t, name)
		if len(m.payloads) != payloads {
			t.Fatalf("found %d payloads in %s", len(m.payloads), name)
		}
		testkit.Check(t, m.apply(t, old, t.TempDir()))
	}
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
	write := func(dir string, old files, m made) {
		testkit.Check(t, os.Mkdir(dir, 0o755))
		testkit.Check(t, os.WriteFile(filepath.Join(dir, "old.tar.gz"), testkit.Gzip(old.tar()), 0o644))
		for i, payload := range m.payloads {
			testkit.Check(t, os.WriteFile(filepath.Join(dir, fmt.Sprintf("%d-%s.payload", i, m.diffIDs[i].Encoded())), payload, 0o644))
		}
	}
	old, boot := release(t, "6.1.0", false)
	maps.Copy(old, boot)
	system, boot := release(t, "6.1.1", true)
	write(dir, old, roundTrip(t, old, system, boot))

	// Windows, and enough bytes for the models to leave their first learning rates.
	old = files{"x86": largeProgram(elf.EM_X86_64, 300, false), "arm": largeProgram(elf.EM_AARCH64, 300, false), "a.xz": through(t, "xz")(testkit.Prose(1, 60_000))}
	programs := files{"x86": largeProgram(elf.EM_X86_64, 300, true), "arm": largeProgram(elf.EM_AARCH64, 300, true)}
	text := files{"a.xz": through(t, "xz")(edited(testkit.Prose(1, 60_000))), "b.zst": through(t, "zstd -19")(testkit.Prose(2, 60_000))}
	write(dir+"-large", old, encode(t, codec.EncodeJob{MaxApplyMemory: MinApplyMemory, TempDir: t.TempDir()}, old, programs.tar(), text.tar()))

	// An imitation of ostree's layers, which are sent in their stripped form.
	built := bootctest.Sample(1, 12).Chunked()
	var layers [][]byte
	for _, layer := range built.Manifest.Layers[:3] {
		layers = append(layers, gunzip(t, built.Blobs[layer.Digest]))
	}
	m := encode(t, codec.EncodeJob{TempDir: t.TempDir()}, nil, layers...)
	if head, err := readTable(section(m.payloads[0])); err != nil || head.form != formStripped {
		t.Fatalf("the first layer is not stripped: %v", err)
	}
	write(dir+"-ostree", nil, m)
}
