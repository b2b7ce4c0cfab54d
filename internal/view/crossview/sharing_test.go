package crossview

import (
	"os"
	"slices"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/sheaf/sheaf/internal/disk"
	"github.com/sheaf/sheaf/internal/engine"
	"github.com/sheaf/sheaf/internal/image"
	"github.com/sheaf/sheaf/internal/resolve"
	"github.com/sheaf/sheaf/internal/testkit"
	"github.com/sheaf/sheaf/internal/view"
	"github.com/sheaf/sheaf/internal/view/composefs"
)

const big = 8 << 20

func TestEveryViewShowsTheSameTreeFromOneCopy(t *testing.T) {
	testkit.NeedEROFS(t)
	for _, kind := range []string{"xfs", "btrfs", "ext4"} {
		t.Run(kind, func(t *testing.T) {
			m := newMachine(t, kind)
			final := append(testkit.Assorted(), testkit.File("big", testkit.Noise(9, big)))
			lower := testkit.Tar(testkit.File("gone", "x"), testkit.File("a/hidden", "x"), testkit.File("ping/file", "x"))
			upper := testkit.Tar(append(slices.Clone(final), testkit.File(".wh.gone", ""), testkit.File("a/.wh..wh..opq", ""))...)
			added := m.load("os", lower, upper)

			before, opts := m.used(), everyView
			if opts.AllowCopy = kind == "ext4"; opts.AllowCopy {
				testkit.WantError(t, must(m.Unify(m.ctx, everyView)), "no reflinks on this filesystem", view.ErrWouldCopy.Error())
				m.wantUnmarked()
			}
			m.ok(must(m.Unify(m.ctx, opts)))
			grown := m.used() - before
			usage, err := m.Usage(m.ctx)
			m.ok(err)
			if opts.AllowCopy {
				m.wantSaid("own copy of every image's files: podman, ostree, disk")
				if grown < 3*big || usage.SavedByReflinks != 0 || usage.Total < 4*big {
					t.Errorf("three copies took %d bytes, and df gives %+v", grown, usage)
				}
			} else {
				m.wantShared("composefs/objects", "containers", "ostree", "disks")
				if grown > big/4 || usage.SavedByReflinks < 3*big || usage.Total < big || usage.Total > big*3/2 {
					t.Errorf("the views took %d bytes, and df gives %+v", grown, usage)
				}
			}

			want := testkit.Extracted(t, final...)
			m.wantTree("composefs", m.mountComposefs("os"), want)
			m.wantTree("disk", testkit.MountEROFS(t, m.largest("disks")), want)
			container := m.podman.Create("os")
			m.wantTree("podman", m.podman.Run("mount", container), want)
			m.podman.Run("rm", "--force", container)
			m.ostree("fsck")
			m.ostree("checkout", "sheaf/image/sha256-"+added.Digest.Encoded(), m.fs.Dir+"/checkout")
			for _, unstorable := range []string{"/null", "/disk", "/fifo", "/not \xff text\n"} {
				delete(want, unstorable)
			}
			m.wantTree("ostree", m.fs.Dir+"/checkout", want)

			// A second image costs what it changes, though its layer is new.
			before = m.used()
			m.load("os:2", testkit.Tar(append(final, testkit.File("new", testkit.Noise(10, big/8)))...))
			if grown := m.used() - before; !opts.AllowCopy && grown > big/2 {
				t.Errorf("a second image took %d bytes", grown)
			}
			m.wantSound(2)
		})
	}
}

func (m *machine) mountComposefs(name string) string {
	st, err := m.Store(m.ctx)
	m.ok(err)
	img, err := st.Image(m.ctx, name)
	m.ok(err)
	dir := m.TempDir()
	m.ok(must(composefs.Mount(m.ctx, st, img, composefs.Plain, dir)))
	m.Cleanup(func() { m.ok(unix.Unmount(dir, 0)) })
	return dir
}

func (m *machine) wantTree(what, dir string, want testkit.Description) {
	m.Helper()
	testkit.Describe(m, dir).Want(m, what, want)
	same := func(a, b string) bool {
		infoA, errA := os.Lstat(dir + a)
		infoB, errB := os.Lstat(dir + b)
		return errA == nil && errB == nil && os.SameFile(infoA, infoB)
	}
	if !same("/link", "/a/small") || same("/a/twin", "/a/block") {
		m.Errorf("%s has the wrong hardlinks", what)
	}
}

// wantShared checks by FIEMAP that the largest file of each directory has the
// blocks of the first one's, on an inode of its own.
func (m *machine) wantShared(dirs ...string) {
	m.Helper()
	var first []disk.Extent
	for _, dir := range dirs {
		f, err := os.Open(m.largest(dir))
		m.ok(err)
		extents, err := disk.Extents(f)
		m.ok(err)
		var st unix.Stat_t
		m.ok(unix.Fstat(int(f.Fd()), &st))
		m.ok(f.Close())
		if first == nil {
			first = extents
		}
		var common uint64
		for _, a := range first {
			for _, b := range extents {
				if from, to := max(a.Start, b.Start), min(a.Start+a.Length, b.Start+b.Length); b.Shared && from < to {
					common += to - from
				}
			}
		}
		if common != big || st.Nlink != 1 {
			m.Errorf("%s shares %d of %d bytes with the pool, and has %d links", f.Name(), common, big, st.Nlink)
		}
	}
}

func (m *machine) wantUnmarked() {
	m.Helper()
	if _, err := os.Stat(m.path("composefs/bootc.json")); err == nil {
		m.Fatal("the store is marked as unified")
	}
}

func TestAViewOnAnotherFilesystemNeedsLeaveToCopy(t *testing.T) {
	m := newMachine(t, "xfs")
	m.load("os", data(1, 9000))
	m.ok(os.Symlink(t.TempDir(), m.path("containers")))
	testkit.WantError(t, must(m.Unify(m.ctx, engine.UnifyOptions{})), "podman view", "between different filesystems")
	m.wantUnmarked()
	opts := everyView
	opts.AllowCopy = true
	m.ok(must(m.Unify(m.ctx, opts)))
	m.wantSaid("own copy of every image's files: podman;")
	m.wantSound(1)
}

func TestWhatBuildahBuildsIsNotCopied(t *testing.T) {
	testkit.Need(t, "buildah")
	m := newMachine(t, "xfs")
	m.load("os", data(1, 9000))
	m.unify()
	file := t.TempDir() + "/big"
	m.ok(os.WriteFile(file, testkit.Noise(2, big), 0o644))
	container := strings.TrimSpace(testkit.Run(t, "buildah", "from", "--pull-never", "os"))
	testkit.Run(t, "buildah", "copy", container, file, "/big")
	testkit.Run(t, "buildah", "commit", "--rm", container, "derived")

	before := m.used()
	pulled, err := m.Pull(m.ctx, image.ParseRef("containers-storage:derived"), engine.PullOptions{})
	m.ok(err)
	if grown := m.used() - before; grown > big/4 || pulled.NewLayers != 1 {
		t.Errorf("%d new layers took %d bytes", pulled.NewLayers, grown)
	}
	m.wantShared("composefs/objects", "../podman/storage", "containers", "ostree")
	m.wantSound(2)
}

func TestDeltasWorkWithinPodmansStorage(t *testing.T) {
	m := newMachine(t, "xfs")
	base, text := testkit.Tar(testkit.Busybox(t)...), testkit.Prose(1, 50_000)
	for tag, content := range map[string][]byte{"1": text, "2": append(slices.Clone(text), "the end"...)} {
		m.load("os:"+tag, testkit.Tar(testkit.File("text", content)), base)
	}
	m.ok(must(m.Unify(m.ctx, engine.UnifyOptions{})))
	inView, delta := "containers-storage:["+m.path("containers")+"]", t.TempDir()+"/update.delta"
	m.ok(must(m.CreateDelta(m.ctx, image.ParseRef(inView+"os:1"), image.ParseRef(inView+"os:2"), image.ParseRef(delta), engine.CreateDeltaOptions{})))

	use := engine.UseDeltaOptions{Base: resolve.BaseOptions{Kind: resolve.FromContainerStorage, Location: m.podman.Root}}
	old := t.TempDir() + "/old.tar"
	m.podman.Run("images")
	testkit.WantError(t, must(m.ImportDeltas(m.ctx, []image.Ref{image.ParseRef(delta)}, nil, use)), "has no image")
	m.ok(must(m.Save(m.ctx, []image.Ref{image.ParseRef("os:1")}, image.ParseRef(old), engine.OpenOptions{})))
	m.podman.Run("load", "-i", old)
	m.ok(must(m.ApplyDelta(m.ctx, image.ParseRef(delta), image.ParseRef(t.TempDir()+"/new.tar"), true, use)))
	for _, wantChange := range []bool{true, false} {
		imported, err := m.ImportDeltas(m.ctx, []image.Ref{image.ParseRef(delta)}, []string{"updated"}, use)
		m.ok(err)
		if imported[0].Changed != wantChange {
			t.Errorf("the import says changed: %t", !wantChange)
		}
	}
	if got := m.podman.Exec("updated", "/bin/cat", "/text"); !strings.HasSuffix(got, "the end") {
		t.Errorf("the updated image has %d bytes of text", len(got))
	}
}
