package tardiff

import (
	"bytes"
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"testing/iotest"

	"github.com/klauspost/compress/zstd"
	"github.com/opencontainers/go-digest"
	"pgregory.net/rapid"

	"github.com/sheaf/sheaf/internal/delta/codec"
	"github.com/sheaf/sheaf/internal/format/tarscan"
	"github.com/sheaf/sheaf/internal/testkit"
)

// files is a tree in memory.
type files map[string][]byte

func (f files) Open(path string) (codec.File, error) {
	data, ok := f[path]
	if !ok {
		return nil, fmt.Errorf("open %q: %w", path, fs.ErrNotExist)
	}
	return codec.NewFile(bytes.NewReader(data), int64(len(data)), io.NopCloser(nil)), nil
}

func (f files) tar() []byte {
	var entries []testkit.Entry
	for _, name := range slices.Sorted(maps.Keys(f)) {
		entries = append(entries, testkit.File(name, f[name]))
	}
	return testkit.Tar(entries...)
}

func section(data []byte) *io.SectionReader {
	return io.NewSectionReader(bytes.NewReader(data), 0, int64(len(data)))
}

func encode(t testkit.Fataler, dir string, old files, tar []byte, jobs int) ([]byte, codec.Report) {
	t.Helper()
	var out bytes.Buffer
	layer := codec.Layer{Tar: section(tar), Out: &out}
	for s := tarscan.NewScanner(bytes.NewReader(tar), io.Discard); ; {
		h, err := s.Next()
		if err != nil {
			break
		}
		if h.Size > 0 {
			layer.Members = append(layer.Members, codec.Member{Names: []string{h.Name}, Offset: s.Offset(), Size: h.Size})
		}
	}
	job := codec.EncodeJob{Files: old, Layers: []codec.Layer{layer}, Jobs: jobs, TempDir: dir}
	for _, name := range slices.Sorted(maps.Keys(old)) {
		if size := int64(len(old[name])); size > 0 {
			job.Old = append(job.Old, codec.OldFile{Path: name, Names: []string{name}, Size: size, Private: name == "private"})
		}
	}
	report, err := Codec{}.Encode(context.Background(), job)
	testkit.Check(t, err)
	return out.Bytes(), report
}

func decode(payload []byte, old files) ([]byte, error) {
	r, err := NewReader(context.Background(), bytes.NewReader(payload), old)
	if err != nil {
		return nil, err
	}
	defer r.Close()
	return io.ReadAll(io.LimitReader(r, 64<<20))
}

func wantTar(t testkit.Fataler, payload []byte, old files, want []byte) {
	t.Helper()
	got, err := decode(payload, old)
	testkit.Check(t, err)
	if !bytes.Equal(got, want) {
		t.Fatalf("rebuilt %d bytes that differ from the %d wanted", len(got), len(want))
	}
}

// update returns two trees that call for every operation of version 1.
func update() (old, updated files) {
	program, library := testkit.Noise(1, 200_000), testkit.Noise(2, 50_000)
	patched := slices.Concat(program[:90_000], testkit.Noise(3, 500), program[100_000:])
	for i := 0; i < 40_000; i += 37 {
		patched[i] += 3
	}
	old = files{"bin/program": program, "lib/libx.so.1": library, "same": testkit.Noise(4, 9000)}
	return old, files{
		"bin/program": patched, "bundle": slices.Concat(library, program), "empty": nil,
		"moved": old["same"], "new": testkit.Noise(5, 3000),
	}
}

func TestSendsOnlyWhatIsNew(t *testing.T) {
	old, updated := update()
	payload, report := encode(t, t.TempDir(), old, updated.tar(), 2)
	wantTar(t, payload, old, updated.tar())
	if len(payload) > 4200 || report.Opaque != 0 {
		t.Errorf("%d bytes, %d opaque, for 3500 that are new", len(payload), report.Opaque)
	}
	r, err := NewReader(t.Context(), bytes.NewReader(payload), old)
	testkit.Check(t, err)
	testkit.Check(t, iotest.TestReader(r, updated.tar()))
	testkit.Check(t, r.Close())
}

func TestPrivateFilesAreNoSources(t *testing.T) {
	old := files{"private": testkit.Noise(1, 5000)}
	payload, _ := encode(t, t.TempDir(), old, old.tar(), 1)
	wantTar(t, payload, nil, old.tar())
}

func TestRoundTrip(t *testing.T) {
	dir := t.TempDir()
	rapid.Check(t, func(t *rapid.T) {
		base := testkit.Noise(1, 3000)
		content := rapid.Custom(func(t *rapid.T) (data []byte) {
			for range rapid.IntRange(0, 4).Draw(t, "pieces") {
				from := rapid.IntRange(0, len(base)).Draw(t, "from")
				data = slices.Concat(data, base[from:rapid.IntRange(from, len(base)).Draw(t, "to")], rapid.SliceOf(rapid.Byte()).Draw(t, "new"))
			}
			return data
		})
		trees := rapid.MapOfN(rapid.StringMatching(`[ab][0-9]?`), content, 0, 4)
		old, tar := files(trees.Draw(t, "old")), files(trees.Draw(t, "new")).tar()
		payload, _ := encode(t, dir, old, tar, 1)
		wantTar(t, payload, old, tar)
	})
}

// large returns a change to a file of several windows, and so several frames.
func large() (old files, tar []byte) {
	disk := testkit.Noise(1, int(2*windowLen+1000))
	return files{"disk": disk}, files{"a": disk[:99], "disk": slices.Concat(disk[windowLen:], []byte("moved"), disk[:windowLen])}.tar()
}

func TestLongLargeFileIsTheSameForAnyJobs(t *testing.T) {
	old, tar := large()
	one, _ := encode(t, t.TempDir(), old, tar, 1)
	many, _ := encode(t, t.TempDir(), old, tar, 3)
	if !bytes.Equal(one, many) || len(one) > 1000 {
		t.Errorf("one job gives %d bytes and three give %d; want the same few", len(one), len(many))
	}
	wantTar(t, many, old, tar)
}

func TestExplain(t *testing.T) {
	old, updated := update()
	updated["log.gz"] = testkit.Gzip(testkit.Noise(9, 20_000))
	payload, report := encode(t, t.TempDir(), old, updated.tar(), 1)
	if report.Opaque != int64(len(updated["log.gz"])) {
		t.Errorf("%d opaque bytes, want those of log.gz", report.Opaque)
	}
	costs, err := Codec{}.Explain(t.Context(), section(payload))
	testkit.Check(t, err)
	var total int64
	for _, n := range costs.Kinds {
		total += n
	}
	if total != int64(len(payload)) || costs.Kinds[kindNew] < 22_000 {
		t.Errorf("kinds %v for %d bytes", costs.Kinds, len(payload))
	}
	var got []string
	for _, f := range costs.Files {
		got = append(got, fmt.Sprint(f.Path, f.Sources, (f.Cost+500)/1000))
	}
	want := []string{"bin/program[bin/program] 1", "bundle[lib/libx.so.1 bin/program] 0", "log.gz[] 20", "moved[same] 0", "new[] 3"}
	if !slices.Equal(got, want) {
		t.Errorf("got %q, want %q", got, want)
	}
}

func TestBlameNamesTheDamagedFile(t *testing.T) {
	old, updated := update()
	payload, _ := encode(t, t.TempDir(), old, updated.tar(), 1)
	d := decoder{codec.DecodeJob{Files: old, Payloads: func(context.Context, digest.Digest) (*io.SectionReader, error) {
		return section(payload), nil
	}}}
	testkit.Check(t, d.Blame(t.Context(), ""))
	old["lib/libx.so.1"][777]++
	testkit.WantError(t, d.Blame(t.Context(), ""), `"lib/libx.so.1" is damaged`)
}

func with(code opcode, data string) string { return bare(code, uint64(len(data))) + data }

func bare(code opcode, n uint64) string { return string(binary.AppendUvarint([]byte{byte(code)}, n)) }

func stream(magic string, ops ...string) []byte {
	return append([]byte(magic), testkit.Zstd([]byte(strings.Join(ops, "")))...)
}

func TestVersion2(t *testing.T) {
	source := testkit.Noise(1, 100_000)
	target := slices.Concat(source[50_000:], []byte("new"), source[:50_000])
	z, err := zstd.NewWriter(nil, zstd.WithEncoderDictRaw(0, source), zstd.WithEncoderLevel(zstd.SpeedBestCompression))
	testkit.Check(t, err)
	frames := map[string][]byte{"Go": z.EncodeAll(target, nil)}
	for _, name := range []string{"Go", "zstd"} {
		t.Run(name, func(t *testing.T) {
			frame := frames[name]
			if frame == nil {
				testkit.Need(t, "zstd")
				dir := writeTree(t, files{"old": source, "new": target})
				frame = []byte(testkit.Run(t, "zstd", "-qc", "--patch-from", dir+"/old", dir+"/new"))
			}
			if len(frame) > 1000 {
				t.Fatalf("the frame of %d bytes does not use the dictionary", len(frame))
			}
			payload := stream(magicV2, with(opOpen, "f"), with(opZstd, string(frame)), bare(opSeek, 1), bare(opCopy, 2), with(opData, "!"))
			wantTar(t, payload, files{"f": source}, slices.Concat(target, source[1:3], []byte("!")))
		})
	}
}

var badPayloads = map[string][]byte{
	"truncated":                    []byte("tard"),
	"needs a newer sheaf":          stream("tardf3\n\x00"),
	"is damaged":                   []byte(magicV1 + "not zstd"),
	"it is truncated":              stream(magicV1, bare(opData, 5), "abc"),
	"unknown operation 5":          stream(magicV1, with(opOpen, "f"), with(opZstd, "")),
	"out of range":                 stream(magicV1, bare(opSeek, 1<<63)),
	"exceeds the limit":            stream(magicV1, bare(opOpen, 1<<40)),
	"before it opens":              stream(magicV1, bare(opCopy, 1)),
	"does not exist":               stream(magicV1, with(opOpen, "missing")),
	`"f" is shorter`:               stream(magicV1, with(opOpen, "f"), bare(opCopy, 1<<62)),
	"shorter than the delta":       stream(magicV1, with(opOpen, "f"), bare(opSeek, 1<<63-1), with(opAdd, "x")),
	`patch "f": the tar-diff is d`: stream(magicV2, with(opOpen, "f"), with(opZstd, "not zstd")),
}

func TestBadPayloads(t *testing.T) {
	for want, payload := range badPayloads {
		_, err := decode(payload, files{"f": []byte("content")})
		testkit.WantError(t, err, want)
	}
}

func TestCancel(t *testing.T) {
	ctx, cancel := context.WithCancel(t.Context())
	r, err := NewReader(ctx, bytes.NewReader(stream(magicV1, with(opData, "x"))), nil)
	testkit.Check(t, err)
	defer r.Close()
	cancel()
	if _, err := io.ReadAll(r); !errors.Is(err, context.Canceled) {
		t.Errorf("got %v", err)
	}
}

func FuzzPayload(f *testing.F) {
	header := string(testkit.Tar(testkit.File("f", "content"))[:512])
	f.Add([]byte(with(opData, header)+with(opOpen, "f")+bare(opCopy, 3)+bare(opSeek, 1)+with(opAdd, "abcd")), false)
	f.Add([]byte(with(opOpen, "f")+with(opZstd, string(testkit.Zstd([]byte("x"))))), false)
	for _, payload := range badPayloads {
		f.Add(payload, true)
	}
	z, err := zstd.NewWriter(nil, zstd.WithEncoderLevel(zstd.SpeedFastest), zstd.WithEncoderConcurrency(1))
	testkit.Check(f, err)
	f.Fuzz(func(t *testing.T, payload []byte, raw bool) {
		if !raw {
			payload = z.EncodeAll(payload, []byte(magicV2))
		}
		readChecks(section(payload))
		_, decodeErr := decode(payload, files{"f": []byte("content")})
		if _, err := (Codec{}).Explain(t.Context(), section(payload)); err != nil && decodeErr == nil && len(payload) < 1000 {
			t.Errorf("it decodes, yet explaining it fails: %v", err)
		}
	})
}

func writeTree(t *testing.T, tree files) string {
	dir := t.TempDir()
	for name, data := range tree {
		testkit.Check(t, os.MkdirAll(filepath.Dir(filepath.Join(dir, name)), 0o755))
		testkit.Check(t, os.WriteFile(filepath.Join(dir, name), data, 0o644))
	}
	return dir
}

func TestUpstreamAppliesOurs(t *testing.T) {
	testkit.NeedOptional(t, "tar-patch")
	old, updated := update()
	largeOld, largeTar := large()
	maps.Copy(old, largeOld)
	oldDir := writeTree(t, old)
	for _, tar := range [][]byte{updated.tar(), largeTar, nil} {
		payload, _ := encode(t, t.TempDir(), old, tar, 2)
		dir := writeTree(t, files{"payload": payload})
		testkit.Run(t, "tar-patch", dir+"/payload", oldDir, dir+"/out")
		if got, err := os.ReadFile(dir + "/out"); err != nil || !bytes.Equal(got, tar) {
			t.Errorf("tar-patch made %d bytes that differ from the %d wanted: %v", len(got), len(tar), err)
		}
	}
}

func TestWeApplyUpstreams(t *testing.T) {
	testkit.NeedOptional(t, "tar-diff")
	old, updated := update()
	dir := writeTree(t, files{"old": old.tar(), "new": updated.tar()})
	testkit.Run(t, "tar-diff", dir+"/old", dir+"/new", dir+"/payload")
	payload, err := os.ReadFile(dir + "/payload")
	testkit.Check(t, err)
	wantTar(t, payload, old, updated.tar())
	costs, err := Codec{}.Explain(t.Context(), section(payload))
	if err != nil || len(costs.Files) != 4 || !slices.Equal(costs.Files[0].Sources, []string{"bin/program"}) {
		t.Errorf("explained as %+v: %v", costs, err)
	}
}
