package crossview

import (
	"context"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"sync"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/sheaf/sheaf/internal/disk"
	"github.com/sheaf/sheaf/internal/engine"
	"github.com/sheaf/sheaf/internal/image"
	"github.com/sheaf/sheaf/internal/image/registry"
	"github.com/sheaf/sheaf/internal/progress"
	"github.com/sheaf/sheaf/internal/testkit"
	"github.com/sheaf/sheaf/internal/testkit/registrytest"
	"github.com/sheaf/sheaf/internal/view"
	"github.com/sheaf/sheaf/internal/view/podman"
)

// machine is a store and a podman on one filesystem.
type machine struct {
	*testing.T
	*engine.Engine
	ctx    context.Context
	said   *messages
	fs     *testkit.Filesystem
	podman *testkit.Podman
}

func newMachine(t *testing.T, kind string) *machine {
	if !podman.Built {
		t.Skip(podman.ErrNotBuilt)
	}
	registrytest.Isolate(t)
	t.Setenv("SHEAF_CONFIG_DIRS", "")
	m := &machine{T: t, said: &messages{}, fs: testkit.LoopFS(t, kind, 320<<20)}
	m.ctx, m.podman = progress.With(t.Context(), m.said), testkit.NewPodman(t, m.fs.Dir+"/podman")
	m.useStore("store")
	t.Cleanup(func() { m.ok(m.Close()) })
	return m
}

func (m *machine) useStore(name string) {
	if m.Engine != nil {
		m.ok(m.Close())
	}
	var err error
	m.Engine, err = engine.New(engine.Options{StoreDir: filepath.Join(m.fs.Dir, name)})
	m.ok(err)
	m.Settings.KeepBlobs = false
}

func (m *machine) ok(err error) {
	m.Helper()
	testkit.Check(m, err)
}

// must is for calls whose result does not matter.
func must[T any](_ T, err error) error { return err }

func (m *machine) path(parts ...string) string {
	return filepath.Join(append([]string{m.StoreDir}, parts...)...)
}

// load stores an image of layers under a name.
func (m *machine) load(name string, layers ...[]byte) engine.Added {
	m.Helper()
	archive := testkit.Image{Name: name, Layers: layers}.Build().WriteArchive(m, m.TempDir()+"/image.tar")
	added, err := m.Load(m.ctx, image.ParseRef(archive), engine.OpenOptions{}, engine.AddOptions{})
	m.ok(err)
	return added[0]
}

var plainHTTP = engine.OpenOptions{Registry: registry.Options{TLSVerify: new(false)}}

var everyView = engine.UnifyOptions{Views: view.Names(), ConfigurePodman: true}

func (m *machine) unify() {
	m.Helper()
	m.ok(must(m.Unify(m.ctx, everyView)))
}

// wantSound fails unless fsck finds nothing and sync has nothing to do.
func (m *machine) wantSound(images int) {
	m.Helper()
	checked, err := m.Fsck(m.ctx, false, engine.OpenOptions{})
	m.ok(err)
	synced, err := m.Sync(m.ctx)
	m.ok(err)
	if len(checked.Problems) > 0 || len(checked.Views) != len(view.Names()) || synced.Images != images ||
		slices.ContainsFunc(synced.Views, func(c view.Change) bool { return c.Added+c.Removed > 0 }) {
		m.Fatalf("fsck gives %+v, and sync %+v; want %d sound images", checked, synced, images)
	}
}

// wantPodmanNames compares what podman lists.
func (m *machine) wantPodmanNames(want ...string) {
	m.Helper()
	got := strings.Fields(m.podman.Run("images", "--all", "--format={{.Repository}}:{{.Tag}}"))
	slices.Sort(want)
	if slices.Sort(got); !slices.Equal(slices.Compact(got), want) {
		m.Fatalf("podman lists %q, want %q", got, want)
	}
}

func (m *machine) ostree(args ...string) string {
	m.Helper()
	testkit.Need(m, "ostree")
	return testkit.Run(m, "ostree", append([]string{args[0], "--repo=" + m.path("ostree/repo")}, args[1:]...)...)
}

// used returns the bytes in use on the filesystem.
func (m *machine) used() int64 {
	m.ok(disk.SyncFS(m.fs.Dir))
	var st unix.Statfs_t
	m.ok(unix.Statfs(m.fs.Dir, &st))
	return int64(st.Blocks-st.Bfree) * st.Bsize
}

// largest returns the largest file below a directory of the store.
func (m *machine) largest(dir string) (found string) {
	var size int64
	m.ok(filepath.Walk(m.path(dir), func(path string, info os.FileInfo, err error) error {
		if err == nil && info.Mode().IsRegular() && info.Size() > size {
			found, size = path, info.Size()
		}
		return err
	}))
	return found
}

// messages is a progress.Reporter that remembers.
type messages struct {
	mu   sync.Mutex
	text string
}

func (m *messages) Message(_ progress.Level, text string) {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.text += text + "\n"
}

func (m *messages) Start(string, int64) progress.Task {
	return progress.Start(context.Background(), "", 0)
}
func (m *messages) Close() {}

func (m *machine) wantSaid(part string) {
	m.Helper()
	if !strings.Contains(m.said.text, part) {
		m.Fatalf("no message mentions %q:\n%s", part, m.said.text)
	}
}

// data is a layer with one file that does not compress.
func data(seed uint64, size int) []byte {
	return testkit.Tar(testkit.File("data/"+strconv.FormatUint(seed, 10), testkit.Noise(seed, size)))
}
