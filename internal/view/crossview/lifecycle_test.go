package crossview

import (
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/sheaf/sheaf/internal/disk"
	"github.com/sheaf/sheaf/internal/engine"
	"github.com/sheaf/sheaf/internal/image"
	"github.com/sheaf/sheaf/internal/storepath"
	"github.com/sheaf/sheaf/internal/testkit"
	"github.com/sheaf/sheaf/internal/testkit/registrytest"
	"github.com/sheaf/sheaf/internal/view"
	"github.com/sheaf/sheaf/internal/view/bound"
)

func (m *machine) prune(opts engine.PruneOptions, wantRemoved int) {
	m.Helper()
	pruned, err := m.Prune(m.ctx, opts)
	if m.ok(err); len(pruned.Images) != wantRemoved {
		m.Fatalf("prune removed %+v, want %d images", pruned.Images, wantRemoved)
	}
}

func TestViewsFollowEveryChange(t *testing.T) {
	m := newMachine(t, "xfs")
	m.unify()
	m.load("a", data(1, big), data(2, 9000))
	m.load("b", data(1, big), data(3, 9000))
	m.ok(must(m.Tag(m.ctx, "b", "example.com/b:1")))
	m.wantPodmanNames("localhost/a:latest", "localhost/b:latest", "example.com/b:1")
	m.ok(must(m.Tag(m.ctx, "b", "a"))) // which leaves the first image dangling
	m.ok(must(m.Remove(m.ctx, []string{"b"})))
	m.wantPodmanNames("localhost/a:latest", "example.com/b:1")
	if refs := m.ostree("refs"); strings.Count(refs, "sheaf/image/") != 1 || strings.Count(refs, "ostree/container/image/") != 2 {
		t.Errorf("ostree has the refs\n%s", refs)
	}
	m.prune(engine.PruneOptions{}, 1)
	m.wantSound(1)

	m.ok(must(m.Unify(m.ctx, engine.UnifyOptions{Views: []view.Name{view.Composefs, view.OSTree}})))
	m.wantPodmanNames()
	m.unify()

	// On a full disk, the space comes back only if every view lets go.
	m.fill()
	m.ok(must(m.Remove(m.ctx, []string{"a", "example.com/b:1"})))
	m.prune(engine.PruneOptions{}, 1)
	usage, err := m.Usage(m.ctx)
	if m.ok(err); usage.Total > big/2 {
		t.Errorf("the store still takes %+v\n%s", usage, m.said.text)
	}
	m.ok(os.Remove(m.fs.Dir + "/filler"))
	m.wantSound(0)
}

func TestTurningOffEmptiesPodmansViewAndLeavesItsOwnImages(t *testing.T) {
	m := newMachine(t, "xfs")
	m.unify()
	m.load("a", testkit.Tar(testkit.Busybox(t)...), data(1, 9000))
	m.podman.Run("load", "-i", testkit.Image{Name: "localhost/own:1", Layers: [][]byte{data(2, 9000)}}.Build().WriteArchive(t, t.TempDir()+"/own.tar"))
	m.wantPodmanNames("localhost/a:latest", "localhost/own:1")

	off, err := m.UnifyOff(m.ctx)
	if m.ok(err); !slices.ContainsFunc(off.Views, func(c view.Change) bool { return c.Name == view.Podman && c.Removed == 1 }) {
		t.Errorf("turning off gives %+v", off)
	}
	// podman's storage.conf still names the view, which is empty and stays so.
	m.load("b", data(3, 9000))
	m.wantPodmanNames("localhost/own:1")
	if left := testkit.Run(t, "find", m.path(storepath.Podman), "-path", "*/diff/*"); left != "" {
		t.Errorf("the view keeps %s", left)
	}

	m.unify()
	m.wantSound(2)
	if said := m.podman.Exec("localhost/a", "/bin/sh", "-c", "echo back"); said != "back" {
		t.Errorf("a container of the image says %q", said)
	}
}

func (m *machine) fill() {
	f, err := disk.Create(m.fs.Dir+"/filler", 0o600)
	m.ok(err)
	defer f.Close()
	var size int64
	for step := int64(64 << 20); step >= 4096; {
		if unix.Fallocate(int(f.Fd()), 0, size, step) == nil {
			size += step
		} else {
			step /= 2
		}
	}
}

func (m *machine) write(path, content string) {
	m.ok(os.MkdirAll(filepath.Dir(path), 0o755))
	m.ok(os.WriteFile(path, []byte(content), 0o644))
}

func TestBootEntriesKeepTheirImages(t *testing.T) {
	testkit.Need(t, "ostree")
	m := newMachine(t, "xfs")
	m.unify()
	m.load("by-composefs", data(1, 9000))
	images, err := os.ReadDir(m.path("composefs/images"))
	m.ok(err)
	var erofs string
	for _, entry := range images {
		if !entry.IsDir() {
			erofs = entry.Name()
		}
	}
	m.Settings.Boot = t.TempDir()
	entry := m.Settings.Boot + "/loader/entries.staged/next.conf"
	m.write(entry, "linux /k\noptions composefs.digest=v1-sha512-12:"+erofs+"\n")

	// The other entry is written by the real ostree.
	deployed := m.load("by-ostree", testkit.Tar(append(testkit.BootFiles(),
		testkit.File("usr/lib/os-release", "ID=test\nPRETTY_NAME=Test\n"), testkit.File("etc/hostname", "test"))...))
	m.ok(os.MkdirAll(m.path("ostree/deploy"), 0o755))
	m.ok(os.MkdirAll(m.path("boot"), 0o755))
	t.Setenv("OSTREE_SYSROOT_DEBUG", "mutable-deployments")
	testkit.Run(t, "ostree", "admin", "os-init", "--sysroot", m.StoreDir, "test")
	testkit.Run(t, "ostree", "admin", "deploy", "--sysroot", m.StoreDir, "--os=test", "sheaf/image/sha256-"+deployed.Digest.Encoded())

	m.load("by-nothing", data(3, 9000))
	m.prune(engine.PruneOptions{All: true}, 1)
	m.ok(must(m.Remove(m.ctx, []string{"by-composefs", "by-ostree"})))
	m.prune(engine.PruneOptions{}, 0)
	m.wantSound(2)

	m.write(entry, "linux /k\noptions composefs=abc")
	testkit.WantError(t, must(m.Prune(m.ctx, engine.PruneOptions{})), entry)
	m.load("still-works", data(4, 9000))
	m.wantSaid("next.conf")
	m.wantSound(3)
	m.ok(os.Remove(entry))
	m.prune(engine.PruneOptions{}, 1)
}

func TestBoundImagesLiveAsLongAsTheirHost(t *testing.T) {
	m := newMachine(t, "xfs")
	m.unify()
	registry := registrytest.Serve(t, registrytest.InMemory())
	base, app := data(1, 9000), registry.Host+"/app:1"
	unit := testkit.Tar(testkit.File("units/app.container", "[Container]\nImage="+app), testkit.Symlink(bound.Dir+"/app.container", "/units/app.container"))
	host := registry.PutImage(t, "host", "1", testkit.Image{Layers: [][]byte{base, unit}}.Build())
	pull := func() error {
		return must(m.Pull(m.ctx, image.ParseRef(host), engine.PullOptions{OpenOptions: plainHTTP}))
	}
	testkit.WantError(t, pull(), "is stored, but an image that it binds is not", app)
	built := testkit.Image{Layers: [][]byte{base, data(2, 9000)}}.Build()
	registry.PutImage(t, "app", "1", built)
	m.ok(pull())
	if fetched := registry.Requests("GET", built.Manifest.Layers[0].Digest.Encoded()); len(fetched) != 1 {
		t.Errorf("the shared layer was fetched by %q", fetched)
	}
	m.wantPodmanNames(host, app)
	m.prune(engine.PruneOptions{}, 0)
	if d, err := m.Inspect(m.ctx, image.ParseRef(string(built.Descriptor.Digest)), engine.OpenOptions{}); err != nil || !slices.Equal(d.PinnedBy, []string{"host image " + host}) {
		t.Errorf("the bound image is pinned by %q, %v", d.PinnedBy, err)
	}

	// An update that arrives offline takes over the bound image.
	m.load(host, base, unit, data(3, 9000))
	m.prune(engine.PruneOptions{}, 1)
	m.wantPodmanNames(host, app)
	m.wantSound(2)
	m.ok(must(m.Remove(m.ctx, []string{host})))
	m.wantPodmanNames()
	m.prune(engine.PruneOptions{}, 2)
	m.load(host, base, unit)
	m.wantSaid("binds the image " + app + ", which the store lacks")
}
