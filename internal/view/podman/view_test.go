//go:build !cgo || exclude_graphdriver_btrfs

package podman

import (
	"context"
	"errors"
	"io"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"go.podman.io/storage/pkg/lockfile"

	"github.com/sheaf/sheaf/internal/image"
	"github.com/sheaf/sheaf/internal/image/trust"
	"github.com/sheaf/sheaf/internal/store"
	"github.com/sheaf/sheaf/internal/testkit"
	"github.com/sheaf/sheaf/internal/view"
)

// fixture is a store and its view, which podman has as an additional store.
type fixture struct {
	*testing.T
	store  *store.Store
	podman *testkit.Podman
	dir    string
}

func newFixture(t *testing.T, dir string) *fixture {
	f := &fixture{T: t, podman: testkit.NewPodman(t, dir+"/podman"), dir: dir + "/store/containers"}
	var err error
	f.store, err = store.Open(t.Context(), dir+"/store", store.Options{Create: true})
	testkit.Check(t, err)
	t.Cleanup(func() { testkit.Check(t, f.store.Close()) })
	f.with(func(v view.View) { f.retain(v) })
	_, err = Config{Path: f.podman.Conf}.AddStore(f.dir)
	testkit.Check(t, err)
	return f
}

func (f *fixture) with(fn func(view.View)) {
	v, err := NewView(f.dir, f.store.Scratch())
	testkit.Check(f, err)
	fn(v)
	testkit.Check(f, v.Close())
}

func (f *fixture) retain(v view.View, images ...*view.Image) int {
	removed, err := v.Retain(f.Context(), images)
	testkit.Check(f, err)
	return removed
}

// show makes the view match images, and returns how many it removed.
func (f *fixture) show(images ...*view.Image) (removed int) {
	f.with(func(v view.View) {
		for _, img := range images {
			_, err := v.Add(f.Context(), img)
			testkit.Check(f, err)
		}
		removed = f.retain(v, images...)
	})
	return removed
}

func inMemory(t *testing.T, spec testkit.Image) *image.Image {
	built := spec.Build()
	img, err := image.Load(t.Context(), image.Blobs(built.Blobs), built.Descriptor)
	testkit.Check(t, err)
	return img
}

func (f *fixture) pull(name string, img *image.Image) (*view.Image, store.Added) {
	added, err := f.store.Add(f.Context(), trust.BuiltHere(img), store.AddOptions{Names: []string{name}})
	testkit.Check(f, err)
	stored, err := f.store.Image(f.Context(), name)
	testkit.Check(f, err)
	return view.Load(f.Context(), f.store, stored), added
}

func (f *fixture) image(name string, layers ...[]byte) *view.Image {
	img, _ := f.pull(name, inMemory(f.T, testkit.Image{Layers: layers}))
	return img
}

func motd(text string) []byte { return testkit.Tar(testkit.File("etc/motd", text)) }

func TestPodmanRunsSavesAndBuildsFromTheView(t *testing.T) {
	f := newFixture(t, testkit.LoopFS(t, "xfs", 320<<20).Dir)
	base := testkit.Tar(testkit.Busybox(t)...)
	img := f.image("os", base, motd("old"), testkit.Tar(), motd("old"), motd("hello"))
	f.show(img)
	if got := f.podman.Exec("os", "/bin/cat", "/etc/motd"); got != "hello" {
		t.Errorf("the container read %q", got)
	}
	if got, want := f.podman.Run("images", "--no-trunc", "--format={{.ID}} {{.Digest}}"), string(img.ID()+" "+img.Digest()); got != want {
		t.Errorf("podman lists %q, want %q", got, want)
	}

	archive := filepath.Join(t.TempDir(), "saved.tar")
	f.podman.Run("save", "--format=oci-archive", "-o", archive, "os")
	saved, err := image.Open(t.Context(), image.Ref{Transport: image.OCIArchive, Location: archive}, image.Platform{}, f.store.Scratch())
	testkit.Check(t, err)
	_, err = saved.Tree(t.Context(), f.store.Scratch()) // verifies every diff_id
	testkit.Check(t, errors.Join(err, saved.Close()))
	if saved.ID() != img.ID() {
		t.Errorf("podman saved image %s, not %s", saved.ID(), img.ID())
	}

	// What podman builds comes back by reflink, and only its own layer.
	f.podman.Build("derived", "FROM os\nENV A=1\nRUN cat /bin/busybox /etc/motd > /bigger\n")
	built, err := OpenImage(t.Context(), Location{}, "derived")
	testkit.Check(t, err)
	derived, added := f.pull("derived", built)
	testkit.Check(t, built.Close())
	if len(added.Fetched) != 1 || added.Pool.Cloned < int64(len(base))/2 || added.Pool.Unshared != 0 {
		t.Errorf("took %d layers, with %+v", len(added.Fetched), added.Pool)
	}
	if want := f.podman.Run("inspect", "--format={{.Id}}", "derived"); derived.ID().Encoded() != want {
		t.Errorf("pulled %s, not %s", derived.ID(), want)
	}

	// The base stays for as long as podman's image stands on it.
	if removed := f.show(); removed != 0 || !strings.HasSuffix(f.podman.Exec("derived", "/bin/cat", "/etc/motd"), "hello") {
		t.Errorf("removed %d images from under podman", removed)
	}
	f.podman.Run("rmi", "--no-prune", "derived")
	if removed := f.show(); removed != 1 {
		t.Errorf("removed %d images once podman was done", removed)
	}
	if left, _ := filepath.Glob(f.dir + "/overlay/*/diff"); len(left) > 0 {
		t.Errorf("layers are left: %q", left)
	}
}

func TestNamesFollowTheStore(t *testing.T) {
	f := newFixture(t, t.TempDir())
	a, b := f.image("a", motd("a")), f.image("example.com/b:1", motd("a"), motd("b"))
	// The same image under another compression has the same ID.
	zstd, _ := f.pull("z", inMemory(t, testkit.Image{Layers: [][]byte{motd("a")}, Compress: testkit.Zstd}))
	want := func(names ...string) {
		t.Helper()
		got := strings.Fields(f.podman.Run("images", "--all", "--format={{.Repository}}:{{.Tag}}"))
		if slices.Sort(got); !slices.Equal(slices.Compact(got), names) {
			t.Errorf("podman lists %q, want %q", got, names)
		}
	}
	f.show(a, b, zstd)
	want("example.com/b:1", "localhost/a:latest", "localhost/z:latest")
	f.with(func(v view.View) { testkit.Check(t, errors.Join(v.Check(t.Context(), a), v.Check(t.Context(), zstd))) })
	b.Names = []string{"a", "NotForPodman"}
	f.show(b)
	want("localhost/a:latest")
	f.with(func(v view.View) { testkit.Check(t, v.Check(t.Context(), b)) })
}

func TestDamageIsFoundAndRepaired(t *testing.T) {
	f := newFixture(t, t.TempDir())
	shared := testkit.Tar(testkit.File("usr/data", testkit.Noise(1, 9000)))
	one, two := f.image("one", motd("0"), shared, motd("1")), f.image("two", motd("0"), shared, motd("2"))
	f.show(one, two)
	before, id := f.podman.Describe("two"), layerIDs(one.Image)[1]
	garble := func(path string) error { return os.WriteFile(path, testkit.Noise(2, 9000), 0o600) }
	for _, c := range []struct {
		path   string
		damage func(string) error
		want   string
	}{
		{"overlay/" + id + "/diff/usr/data", garble, `"/usr/data": the content differs`},
		{"overlay/" + id + "/diff", os.RemoveAll, "no such file"},
		{"overlay/" + id + "/lower", garble, "links"},
		{"overlay/" + id, os.RemoveAll, "links"},
		{"overlay/l", os.RemoveAll, "links"},
		{"overlay-layers/" + id + ".tar-split.gz", garble, "tar-split"},
		{"overlay-layers/" + id + ".tar-split.gz", os.Remove, "tar-split"},
		{"overlay-layers/layers.json", garble, "layers.json is damaged"},
		{"overlay-layers/layers.json", os.Remove, "links"},
		{"overlay-images/" + one.ID().Encoded() + "/manifest", garble, "manifest"},
		{"overlay-images/images.json", os.Remove, "missing"},
		{"", os.RemoveAll, "missing"},
	} {
		testkit.Check(t, c.damage(filepath.Join(f.dir, c.path)))
		f.with(func(v view.View) {
			testkit.WantError(t, v.Check(t.Context(), one), c.want)
			testkit.Check(t, v.Repair(t.Context(), one))
		})
		f.show(one, two)
		f.with(func(v view.View) {
			if err := errors.Join(v.Check(t.Context(), one), v.Check(t.Context(), two)); err != nil {
				t.Fatalf("after repair of %s: %v", c.path, err)
			}
		})
	}
	f.podman.Describe("two").Want(t, "repaired", before)
}

func TestAnUnfinishedLayerTakesNoOthersWithIt(t *testing.T) {
	f := newFixture(t, t.TempDir())
	img := f.image("os", motd("0"), motd("1"))
	f.show(img)
	// This is what a crash leaves between making a layer's link file and filling it.
	id, records := strings.Repeat("a", 64), f.dir+"/overlay-layers/layers.json"
	testkit.Check(t, os.Mkdir(f.dir+"/overlay/"+id, 0o700))
	testkit.Check(t, os.WriteFile(f.dir+"/overlay/"+id+"/link", nil, 0o644))
	list, err := os.ReadFile(records)
	testkit.Check(t, err)
	testkit.Check(t, os.WriteFile(records, append([]byte(`[{"id":"`+id+`","flags":{"incomplete":true}},`), list[1:]...), 0o600))

	f.with(func(v view.View) { testkit.Check(t, v.Check(t.Context(), img)) })
	if _, err := os.Stat(f.dir + "/overlay/" + id); err == nil {
		t.Error("the unfinished layer is still there")
	}
}

func TestRepairKeepsTheNamesOfShortLinks(t *testing.T) {
	f := newFixture(t, t.TempDir())
	img := f.image("os", motd("0"), motd("1"))
	f.show(img)
	before := testkit.Run(t, "ls", f.dir+"/overlay/l")
	testkit.Check(t, os.RemoveAll(f.dir+"/overlay/l"))
	f.with(func(v view.View) {
		testkit.Check(t, errors.Join(v.Repair(t.Context(), img), v.Check(t.Context(), img)))
	})
	if after := testkit.Run(t, "ls", f.dir+"/overlay/l"); after != before {
		t.Errorf("the links are\n%swant\n%s", after, before)
	}
}

func TestWaitingForPodmansLockCanBeCancelled(t *testing.T) {
	f := newFixture(t, t.TempDir())
	img := f.image("os", motd("x"))
	lock, err := lockfile.GetLockFile(f.dir + "/overlay-layers/layers.lock")
	testkit.Check(t, err)
	lock.Lock()
	ctx, cancel := context.WithCancel(t.Context())
	cancel()
	f.with(func(v view.View) {
		if _, err := v.Add(ctx, img); !errors.Is(err, context.Canceled) {
			t.Errorf("with the lock held, Add gives %v", err)
		}
	})
	lock.Unlock()
	f.show(img)
}

func TestImportAndOpen(t *testing.T) {
	p := testkit.NewPodman(t, t.TempDir())
	layers := [][]byte{testkit.Tar(testkit.Busybox(t)...), motd("imported")}
	img := inMemory(t, testkit.Image{Layers: layers})
	defer img.Close()
	for range 2 {
		testkit.Check(t, Import(t.Context(), Location{Root: p.Root}, img, []string{"os:2"}, image.Scratch{}))
	}
	if got := p.Exec("os:2", "/bin/cat", "/etc/motd"); got != "imported" {
		t.Errorf("the container read %q", got)
	}
	id := img.ID().Encoded()
	for _, ref := range []string{"os:2", "localhost/os:2", id[:12], "@" + id, "sha256:" + id, "os@" + img.Digest().String()} {
		got, err := OpenImage(t.Context(), Location{}, ref)
		testkit.Check(t, err)
		tar, err := got.OpenTar(t.Context(), got.Layers[1])
		testkit.Check(t, err)
		data, err := io.ReadAll(tar)
		testkit.Check(t, errors.Join(err, tar.Close()))
		if _, err := got.Source.File(got.Layers[0], "bin/busybox"); err == nil {
			t.Error("a donor was opened through a link")
		}
		if testkit.Check(t, got.Close()); got.Digest() != img.Digest() || !slices.Equal(data, layers[1]) {
			t.Errorf("%s gives another image", ref)
		}
	}
	_, err := OpenImage(t.Context(), Location{}, "os")
	testkit.WantError(t, err, `has no image "os"`)
	_, err = OpenImage(t.Context(), Location{Root: t.TempDir()}, "os")
	testkit.WantError(t, err, "is not a containers-storage")
	testkit.WantError(t, Import(t.Context(), Location{}, img, []string{"OS"}, image.Scratch{}), "not a name that podman accepts")
}
