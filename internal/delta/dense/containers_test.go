package dense

import (
	"archive/zip"
	"bytes"
	"debug/elf"
	"encoding/binary"
	"maps"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/ulikunitz/xz"

	"github.com/sheaf/sheaf/internal/delta/dense/catalog"
	"github.com/sheaf/sheaf/internal/format/cpio"
	"github.com/sheaf/sheaf/internal/testkit"
)

// through returns a filter that runs a real compressor.
func through(t *testing.T, command string) func([]byte) []byte {
	args := strings.Fields(command)
	testkit.Need(t, args[0])
	return func(data []byte) []byte {
		cmd := exec.CommandContext(t.Context(), args[0], args[1:]...)
		cmd.Stdin = bytes.NewReader(data)
		out, err := cmd.Output()
		testkit.Check(t, err)
		return out
	}
}

func goXZ(t *testing.T, data []byte) []byte {
	var b bytes.Buffer
	w, err := xz.WriterConfig{DictCap: 1 << 16}.NewWriter(&b)
	testkit.Check(t, err)
	_, err = w.Write(data)
	testkit.Check(t, err)
	testkit.Check(t, w.Close())
	return b.Bytes()
}

func (f files) cpio(t testkit.Fataler) []byte {
	var b bytes.Buffer
	w := cpio.NewWriter(&b)
	for _, name := range slices.Sorted(maps.Keys(f)) {
		testkit.Check(t, w.Add(cpio.Header{Name: name, Mode: cpio.Regular | 0o644}, f[name]))
	}
	testkit.Check(t, w.Close())
	return b.Bytes()
}

func (f files) zip(t *testing.T) []byte {
	var b bytes.Buffer
	w := zip.NewWriter(&b)
	for _, name := range slices.Sorted(maps.Keys(f)) {
		member, err := w.Create(name)
		testkit.Check(t, err)
		_, err = member.Write(f[name])
		testkit.Check(t, err)
	}
	testkit.Check(t, w.Close())
	return b.Bytes()
}

// wantSeenInto checks that a small change to what pack compresses gives a small delta.
func wantSeenInto(t *testing.T, pack func(text []byte) []byte) {
	t.Helper()
	text := testkit.Prose(1, 100_000)
	packed := pack(edited(text))
	m := roundTrip(t, files{"boot/file-1.0": pack(text)}, files{"boot/file-1.1": packed})
	if m.size() > len(packed)/8 {
		t.Errorf("the delta of a %d-byte file has %d bytes: %v", len(packed), m.size(), explain(t, m.payloads[0]).Kinds)
	}
}

func TestRealCompressors(t *testing.T) {
	for _, command := range []string{
		"gzip -1", "gzip -9", "xz -0", "xz -6 --check=crc32", "xz --x86 --lzma2=dict=1MiB --block-size=40000",
		"zstd -1", "zstd -19", "lz4 -1", "lz4 -9 -l",
	} {
		t.Run(command, func(t *testing.T) { wantSeenInto(t, through(t, command)) })
	}
	t.Run("zip", func(t *testing.T) {
		testkit.Need(t, "zip")
		wantSeenInto(t, func(text []byte) []byte {
			path := filepath.Join(t.TempDir(), "notes")
			testkit.Check(t, os.WriteFile(path, text, 0o600))
			return []byte(testkit.Run(t, "zip", "-qjX9", "-", path))
		})
	})
}

func TestContainers(t *testing.T) {
	stub := testkit.Noise(1, 3001)
	kernel := func(text []byte) []byte { // a bzImage: a stub, the payload and its size
		return slices.Concat(stub, binary.LittleEndian.AppendUint32(testkit.Zstd(text), uint32(len(text))), stub[:500])
	}
	initrd := func(text []byte) []byte {
		early := files{"kernel/x86/microcode.bin": stub}.cpio(t)
		main := files{"init": text[50000:], "lib/modules/a.ko.xz": goXZ(t, text[:50000])}.cpio(t)
		return slices.Concat(early, make([]byte, 512), testkit.Gzip(main))
	}
	for name, pack := range map[string]func([]byte) []byte{
		"bzImage": kernel,
		"zboot":   func(text []byte) []byte { return slices.Concat([]byte("MZ\x00\x00zimg"), stub, testkit.Gzip(text)) },
		"initrd":  initrd,
		"UKI": func(text []byte) []byte {
			return slices.Concat(stub[:1024], initrd(text), make([]byte, 77), kernel(text[:30000]))
		},
		"gzip members": func(text []byte) []byte { return slices.Concat(testkit.Gzip(text[:50000]), testkit.Gzip(text[50000:])) },
		"jar in a jar": func(text []byte) []byte {
			return files{"a.class": text[:40000], "lib/b.jar": files{"b.class": text[40000:]}.zip(t)}.zip(t)
		},
	} {
		t.Run(name, func(t *testing.T) { wantSeenInto(t, pack) })
	}
}

func TestNestingStops(t *testing.T) {
	nested := func(depth int, data []byte) []byte {
		for range depth {
			data = testkit.Gzip(data)
		}
		return data
	}
	wantSeenInto(t, func(text []byte) []byte { return nested(catalog.MaxDepth, text) })
	text := testkit.Prose(1, 100_000)
	deeper := nested(catalog.MaxDepth+1, edited(text))
	if m := roundTrip(t, files{"f": nested(catalog.MaxDepth+1, text)}, files{"f": deeper}); m.size() < len(deeper)/2 {
		t.Errorf("a delta of %d bytes has seen too deep into %d", m.size(), len(deeper))
	}
}

func TestDamagedStreamsGoAsOrdinaryBytes(t *testing.T) {
	text := testkit.Prose(1, 20_000)
	old, changed := files{}, files{"bomb.gz": testkit.Gzip(make([]byte, 4<<20))}
	for name, packed := range (files{"a.gz": testkit.Gzip(text), "a.zst": testkit.Zstd(text), "a.xz": goXZ(t, text), "a.zip": files{"a": text}.zip(t), "a.cpio": files{"a": text}.cpio(t)}) {
		flipped := bytes.Clone(packed)
		flipped[len(packed)/2] ^= 4
		old[name], old["cut/"+name] = flipped, packed[:200]
		changed[name], changed["cut/"+name], changed["flipped/"+name] = packed, packed[:len(packed)/2], append(flipped, 1)
	}
	roundTrip(t, old, changed)
}

func TestAnotherCompressor(t *testing.T) {
	module := testkit.Program{Machine: elf.EM_X86_64, Object: true, Functions: 500}
	old := files{"lib/modules/6.1/a.ko": module.Build()}
	module.Patched = true
	packed := through(t, "xz")(module.Build())
	if m := roundTrip(t, old, files{"lib/modules/6.12/a.ko.xz": packed}); m.size() > len(packed)/4 {
		t.Errorf("the delta of a %d-byte file has %d bytes", len(packed), m.size())
	}
}
