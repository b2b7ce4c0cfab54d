package cpio_test

import (
	"bytes"
	"os"
	"os/exec"
	"path/filepath"
	"reflect"
	"slices"
	"strings"
	"testing"

	"pgregory.net/rapid"

	"github.com/sheaf/sheaf/internal/format/cpio"
	"github.com/sheaf/sheaf/internal/testkit"
)

type file struct {
	cpio.Header
	body string
}

var sample = []file{
	{cpio.Header{Name: "etc", Mode: cpio.Dir | 0o755}, ""},
	{cpio.Header{Name: "etc/a b", Mode: cpio.Regular | 0o640, Mtime: 1700000000}, "hello"},
	{cpio.Header{Name: "link", Mode: cpio.Symlink | 0o777}, "etc/a b"},
}

func write(t testkit.Fataler, files []file) []byte {
	var out bytes.Buffer
	w := cpio.NewWriter(&out)
	for _, f := range files {
		testkit.Check(t, w.Add(f.Header, []byte(f.body)))
	}
	testkit.Check(t, w.Close())
	return out.Bytes()
}

func read(t testkit.Fataler, data []byte) (files []file, end int) {
	members, end, err := cpio.Read(data)
	testkit.Check(t, err)
	for _, m := range members {
		files = append(files, file{m.Header, string(data[m.Offset : m.Offset+m.Size])})
	}
	return files, end
}

func TestConcatenatedArchivesRoundTrip(t *testing.T) {
	anyFile := rapid.Custom(func(t *rapid.T) file {
		n := rapid.SliceOfN(rapid.Uint32(), 6, 6).Draw(t, "numbers")
		return file{cpio.Header{
			Name: rapid.StringMatching(`[^\x00T]{1,9}`).Draw(t, "name"),
			Mode: cpio.Mode(n[0]), UID: n[1], GID: n[2], Mtime: n[3], Major: n[4], Minor: n[5],
		}, rapid.String().Draw(t, "body")}
	})
	rapid.Check(t, func(t *rapid.T) {
		var data []byte
		var want []file
		for _, files := range rapid.SliceOfN(rapid.SliceOf(anyFile), 1, 3).Draw(t, "archives") {
			data = slices.Concat(data, write(t, files), make([]byte, rapid.IntRange(0, 600).Draw(t, "zeros")))
			want = append(want, files...)
		}
		got, end := read(t, append(data, "\x1f\x8b compressed"...))
		if !reflect.DeepEqual(got, want) || end != len(data) {
			t.Fatalf("read %v up to %d, want %v up to %d", got, end, want, len(data))
		}
	})
}

func TestAgainstGNUCpio(t *testing.T) {
	testkit.Need(t, "cpio")
	dir := t.TempDir()
	gnu := func(input []byte, args ...string) []byte {
		cmd := exec.Command("cpio", args...)
		cmd.Dir, cmd.Stdin = dir, bytes.NewReader(input)
		out, err := cmd.Output()
		testkit.Check(t, err)
		return out
	}
	gnu(write(t, sample), "--extract", "--preserve-modification-time", "--no-preserve-owner")
	if got, _ := os.ReadFile(filepath.Join(dir, "link")); string(got) != "hello" {
		t.Fatalf("cpio extracted %q", got)
	}
	for _, format := range []string{"newc", "crc"} {
		data := gnu([]byte("etc\netc/a b\nlink\n"), "--create", "--owner=0:0", "--format="+format)
		got, end := read(t, data)
		if len(got) != 3 || got[1] != sample[1] || got[2].body != "etc/a b" || got[0].Mode.Type() != cpio.Dir || end != len(data) {
			t.Errorf("%s: read %v up to %d of %d", format, got, end, len(data))
		}
	}
}

func TestDamageKeepsEarlierMembers(t *testing.T) {
	good := string(write(t, sample))
	second := strings.Index(good[1:], "070701") + 1
	patch := func(at int, text string) string { return good[:second+at] + text + good[second+at+len(text):] }
	for data, want := range map[string]string{
		good[:second+50]:      "cut short",
		patch(54, "FFFFFFFF"): "cut short",
		patch(14, "+"):        "hexadecimal",
		patch(94, "00001001"): "limit",
		patch(94, "00000002"): "no end",
	} {
		members, end, err := cpio.Read([]byte(data))
		if err == nil || !strings.Contains(err.Error(), want) || len(members) != 1 || end != second {
			t.Errorf("want %q: got %d members up to %d, and %v", want, len(members), end, err)
		}
	}
}

func TestWriterRefusesNamesThatWouldBeMisread(t *testing.T) {
	for _, name := range []string{"", "TRAILER!!!", "a\x00b", strings.Repeat("n", cpio.MaxName+1)} {
		if cpio.NewWriter(&bytes.Buffer{}).Add(cpio.Header{Name: name}, nil) == nil {
			t.Errorf("accepted %.20q", name)
		}
	}
}

func FuzzRead(f *testing.F) {
	f.Add(write(f, sample))
	f.Fuzz(func(t *testing.T, data []byte) {
		members, end, _ := cpio.Read(data)
		at := 0
		for _, m := range members {
			if m.Offset <= at || m.Offset+m.Size > end || end > len(data) {
				t.Fatalf("%+v overlaps its neighbour or lies past %d", m, end)
			}
			at = m.Offset + m.Size
		}
	})
}
