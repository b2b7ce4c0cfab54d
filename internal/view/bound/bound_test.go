package bound

import (
	"os"
	"slices"
	"strings"
	"testing"

	"github.com/sheaf/sheaf/internal/image"
	"github.com/sheaf/sheaf/internal/image/trust"
	"github.com/sheaf/sheaf/internal/store"
	"github.com/sheaf/sheaf/internal/testkit"
)

func load(t *testing.T, entries ...testkit.Entry) *image.Image {
	built := testkit.Image{Layers: [][]byte{testkit.Tar(entries...)}}.Build()
	img, err := image.Load(t.Context(), image.Blobs(built.Blobs), built.Descriptor)
	testkit.Check(t, err)
	t.Cleanup(func() { testkit.Check(t, img.Close()) })
	return img
}

func declared(t *testing.T, entries ...testkit.Entry) ([]string, error) {
	merged, err := load(t, entries...).Tree(t.Context(), image.Scratch{Dir: t.TempDir()})
	testkit.Check(t, err)
	return Declared(merged)
}

func TestDeclared(t *testing.T) {
	names, err := declared(t,
		testkit.File("units/a.image", "\ufeff[Unit]\r\nImage=no\r\n[Image]\r\n# Image=no\r\nImage = docker://example.com/a:1"),
		testkit.File("units/b.container", "[Container]\nImage=no\nImage=\\\n; remark\n  \"example.com/b\"\n[Install]\n"),
		testkit.Symlink(Dir+"/a.image", "/units/a.image"),
		testkit.Symlink(Dir+"/b.container", "../../../../units/b.container"),
		testkit.File(Dir+"/again.image", "[Image]\nImage=example.com/b\n"),
		testkit.File(Dir+"/README", "no unit"))
	if want := []string{"example.com/a:1", "example.com/b"}; err != nil || !slices.Equal(names, want) {
		t.Errorf("got %q, %v", names, err)
	}
	if names, err := declared(t, testkit.Dir("usr")); err != nil || names != nil {
		t.Errorf("an image without the directory binds %q, %v", names, err)
	}
}

func TestBadDeclarationsAreNamed(t *testing.T) {
	for unit, want := range map[string]string{
		"[Container]\nImage=a\n":                 "no Image in [Image]",
		"[Image]\nImage=a\nAuthFile=/x\n":        "AuthFile",
		"[Image]\nImage=a:%v\n":                  "specifier",
		"[Image]\nImage=oci:/home/me/private\n":  "not in a registry",
		"[Image]\nImage=containers-storage:a\n":  "not in a registry",
		"[Image]\nImage=/home/me/private.tar\n":  "not a valid image name",
		strings.Repeat("#", MaxUnitSize) + "\n#": "limit",
	} {
		_, err := declared(t, testkit.File(Dir+"/x.image", unit))
		testkit.WantError(t, err, "x.image", want)
	}
	_, err := declared(t, testkit.Symlink(Dir+"/x.image", "../../../../../../etc/passwd"))
	testkit.WantError(t, err, "x.image", "does not exist")
}

func TestLinksFindStandIns(t *testing.T) {
	s, err := store.Open(t.Context(), t.TempDir(), store.Options{Create: true})
	testkit.Check(t, err)
	defer s.Close()
	add := func(content string, names ...string) store.Record {
		added, err := s.Add(t.Context(), trust.BuiltHere(load(t, testkit.File("f", content))), store.AddOptions{Names: names})
		testkit.Check(t, err)
		return added.Record
	}
	old, updated, pulled, loaded := add("old"), add("updated"), add("pulled"), add("loaded", "example.com/b")
	testkit.Check(t, Write(s, old.Digest(), []Binding{{"example.com/a", pulled.Digest()}}))
	testkit.Check(t, Write(s, updated.Digest(), []Binding{{Name: "example.com/a"}, {Name: "example.com/b"}, {Name: "example.com/c"}}))
	want := func(pins ...store.Record) {
		t.Helper()
		got, err := Pins(s, []store.Record{updated})
		if err != nil || !slices.EqualFunc(got, pins, func(p store.Pin, r store.Record) bool { return p.Manifest == r.Digest() }) {
			t.Errorf("pins are %v, %v; want %v", got, err, pins)
		}
	}
	want(pulled, loaded)
	// A stand-in outlives the host that it came with, and its name.
	testkit.Check(t, Settle(s, []store.Record{updated}))
	testkit.Check(t, Retain(s, []store.Record{updated, pulled, loaded}))
	_, err = s.Untag(t.Context(), "example.com/b")
	testkit.Check(t, err)
	want(pulled, loaded)
	if files, _ := os.ReadDir(s.Path(recordsDir)); len(files) != 1 {
		t.Errorf("%d records are left", len(files))
	}

	testkit.Check(t, os.WriteFile(s.Path(recordsDir, recordName(updated.Digest())), []byte("{"), 0o644))
	_, err = Pins(s, []store.Record{updated})
	testkit.WantError(t, err, "is damaged")
}

func FuzzImageOf(f *testing.F) {
	f.Add("[Image]\nImage=\\\n example.com/a:1\n")
	f.Fuzz(func(t *testing.T, unit string) {
		if name, err := imageOf([]byte(unit), "Image"); err == nil && (image.ParseRef(name).Transport != image.NoTransport || strings.ContainsAny(name, " \n")) {
			t.Fatalf("%q names %q", unit, name)
		}
	})
}
