package bootpin

import (
	"context"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/sheaf/sheaf/internal/image"
	"github.com/sheaf/sheaf/internal/image/trust"
	"github.com/sheaf/sheaf/internal/store"
	"github.com/sheaf/sheaf/internal/testkit"
	"github.com/sheaf/sheaf/internal/view"
)

// byDigest is a view that shows each image under its manifest's digest.
type byDigest struct{ view.View }

func (byDigest) Close() error { return nil }

func (byDigest) Owners(_ context.Context, id string, images []*image.Image) ([]*image.Image, error) {
	return slices.DeleteFunc(slices.Clone(images), func(img *image.Image) bool { return img.Digest().Encoded() != id }), nil
}

func newFinder(t *testing.T) (f Finder, id string) {
	s, err := store.Open(t.Context(), t.TempDir(), store.Options{Create: true})
	testkit.Check(t, err)
	t.Cleanup(func() { testkit.Check(t, s.Close()) })
	built := testkit.Image{}.Build()
	img, err := image.Load(t.Context(), image.Blobs(built.Blobs), built.Descriptor)
	testkit.Check(t, err)
	_, err = s.Add(t.Context(), trust.BuiltHere(img), store.AddOptions{})
	testkit.Check(t, err)
	return Finder{Store: s, Boot: t.TempDir(), Open: func(view.Name) (view.View, error) { return byDigest{}, nil }}, img.Digest().Encoded()
}

func put(t *testing.T, path, content string) {
	testkit.Check(t, os.MkdirAll(filepath.Dir(path), 0o755))
	testkit.Check(t, os.WriteFile(path, []byte(content), 0o644))
}

func TestEveryKindOfEntryPins(t *testing.T) {
	f, id := newFinder(t)
	put(t, f.Boot+"/loader/entries/a.conf", "\ufefflinux /k\r\noptions rw composefs=?"+id)
	put(t, f.Boot+"/loader/entries.staged/B.CONF", "linux /k\noptions composefs.digest=v1-sha256-12:"+id+"\n")
	put(t, f.Boot+"/loader/entries/c.conf", "uki /EFI/Linux/c.efi\n")
	put(t, f.Boot+"/EFI/Linux/c.efi", testkit.FakeUKI("composefs="+id+"\n"))
	put(t, f.Store.Path("boot/loader/entries/d.conf"), "linux /k\noptions ostree=/ostree/boot.1/os/0f/0\n")
	put(t, f.Store.Path("ostree/deploy/os/deploy", id+".0.origin"), "")
	testkit.Check(t, os.MkdirAll(f.Store.Path("ostree/boot.1.1/os/0f"), 0o755))
	testkit.Check(t, os.Symlink("boot.1.1", f.Store.Path("ostree/boot.1")))
	testkit.Check(t, os.Symlink("../../../deploy/os/deploy/"+id+".0", f.Store.Path("ostree/boot.1/os/0f/0")))
	// None of these pins or is at fault.
	put(t, f.Boot+"/loader/entries/other.conf", "linux /k\noptions composefs="+strings.Repeat("0", 64)+"\n")
	put(t, f.Boot+"/loader/entries/windows.conf", "efi /EFI/elsewhere.efi\n")
	put(t, f.Boot+"/loader/entries/a.conf~", "\x00")
	put(t, f.Store.Path("state/deploy", id, id+".origin"), "")

	pins, err := f.Pins(t.Context())
	testkit.Check(t, err)
	var holders []string
	for _, pin := range pins {
		if holders = append(holders, pin.Holder); pin.Manifest.Encoded() != id {
			t.Errorf("%s pins %s", pin.Holder, pin.Manifest)
		}
	}
	if want := `boot entry "d.conf",boot entry "a.conf",boot entry "c.conf",boot entry "B.CONF"`; strings.Join(holders, ",") != want {
		t.Errorf("holders are %s", holders)
	}
}

func TestAnEntryThatCannotBeUnderstoodIsNamed(t *testing.T) {
	f, _ := newFinder(t)
	put(t, f.Store.Path("ostree/deploy/os/x"), "")
	put(t, f.Boot+"/torn.efi", "MZ")
	for content, want := range map[string]string{
		"":                                      "no linux",
		"linux /k\noptions composefs=abc":       "composefs=abc",
		"linux /k\noptions ostree=/ostree/gone": "find its deployment",
		"linux /k\noptions ostree=/../../etc/x": "escapes",
		"uki /torn.efi":                         "torn.efi",
	} {
		put(t, f.Boot+"/loader/entries/bad.conf", content)
		_, err := f.Pins(t.Context())
		testkit.WantError(t, err, "bad.conf", want)
	}
	f.Boot += "/unmounted"
	_, err := f.Pins(t.Context())
	testkit.WantError(t, err, "is the boot partition mounted")
}
