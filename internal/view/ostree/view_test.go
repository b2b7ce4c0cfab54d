package ostree_test

import (
	"archive/tar"
	"errors"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/sheaf/sheaf/internal/image"
	"github.com/sheaf/sheaf/internal/image/trust"
	"github.com/sheaf/sheaf/internal/ostree/bootc"
	"github.com/sheaf/sheaf/internal/ostree/commit"
	"github.com/sheaf/sheaf/internal/ostree/object"
	"github.com/sheaf/sheaf/internal/ostree/repo"
	"github.com/sheaf/sheaf/internal/store"
	"github.com/sheaf/sheaf/internal/testkit"
	"github.com/sheaf/sheaf/internal/tree"
	"github.com/sheaf/sheaf/internal/view"
	"github.com/sheaf/sheaf/internal/view/ostree"
)

const nameRef = "ostree/container/image/docker_3A__2F__2F_quay_2E_io/my__org/os-base_3A_41"

var tool = testkit.Noise(1, 4<<20)

// debian has its kernels in /boot, and the same bytes under two SELinux labels.
func debian(version string) []testkit.Entry {
	return []testkit.Entry{
		testkit.File("etc/hostname", version), testkit.File("usr/etc/vendor", "kept"), testkit.Dir("var"),
		testkit.File("usr/lib/os-release", "ID=test\nPRETTY_NAME=Test\n"),
		testkit.File("boot/vmlinuz-6.9.0", "old"), testkit.File("boot/vmlinuz-6.10.0", "kernel"), testkit.File("boot/initrd.img-6.10.0", "initrd"),
		testkit.File("usr/bin/tool", tool).Perm(0o4755).Xattr("security.selinux", "system_u:object_r:bin_t:s0\x00"),
		testkit.File("usr/lib/tool", tool).Xattr("security.selinux", "system_u:object_r:lib_t:s0\x00"),
		testkit.Special("dev/null", tar.TypeChar, 1, 3), testkit.File("usr/caf\xe9", "latin-1"),
		testkit.Symlink("bin", "usr/bin").Xattr("user.x", "not on links"),
		testkit.File("sysroot/ostree/repo/config", "[core]"),
	}
}

type fixture struct {
	*testing.T
	store *store.Store
	view  *ostree.View
}

func newFixture(t *testing.T, dir string) fixture {
	st, err := store.Open(t.Context(), dir, store.Options{Create: true})
	testkit.Check(t, err)
	t.Cleanup(func() { testkit.Check(t, st.Close()) })
	return fixture{t, st, ostree.New(dir)}
}

func (f fixture) load(entries []testkit.Entry, names ...string) *view.Image {
	return f.add(testkit.Image{Layers: [][]byte{testkit.Tar(entries...)}}.Build(), names...)
}

func (f fixture) add(built testkit.Built, names ...string) *view.Image {
	img, err := image.Load(f.Context(), image.Blobs(built.Blobs), built.Descriptor)
	testkit.Check(f, err)
	_, err = f.store.Add(f.Context(), trust.BuiltHere(img), store.AddOptions{})
	testkit.Check(f, err)
	img.Names = names
	return view.Load(f.Context(), f.store, img)
}

// reconcile returns how many images were built and removed.
func (f fixture) reconcile(images ...*view.Image) (built, removed int) {
	f.Helper()
	for _, img := range images {
		fresh, err := f.view.Add(f.Context(), img)
		if testkit.Check(f, err); fresh {
			built++
		}
	}
	removed, err := f.view.Retain(f.Context(), images)
	testkit.Check(f, err)
	for _, img := range images {
		testkit.Check(f, f.view.Check(f.Context(), img))
	}
	return built, removed
}

func (f fixture) repo() *repo.Repo {
	r, err := repo.Open(f.view.Dir())
	testkit.Check(f, err)
	return r
}

func (f fixture) objectAt(path string) string {
	_, c, err := f.repo().ResolveCommit(nameRef)
	testkit.Check(f, err)
	n, err := f.repo().Lookup(c.Root, path)
	testkit.Check(f, err)
	return f.repo().ObjectPath(n.File.As(object.TypeFile))
}

func TestCommitHasBootcsLayout(t *testing.T) {
	t.Parallel()
	f := newFixture(t, t.TempDir())
	img := f.load(debian("1"), "quay.io/my_org/os-base:41")
	if err := f.view.Check(t.Context(), img); !errors.Is(err, view.ErrMissing) {
		t.Fatal(err)
	}
	f.reconcile(img)
	sum, c, err := f.repo().ResolveCommit(nameRef)
	testkit.Check(t, err)
	files, err := bootc.ListFiles(t.Context(), f.repo(), c.Root)
	testkit.Check(t, err)
	want := "bin boot/initrd.img-6.10.0 boot/vmlinuz-6.10.0 boot/vmlinuz-6.9.0 usr/bin/tool usr/etc/hostname usr/etc/vendor " +
		"usr/lib/modules/6.10.0/initramfs.img usr/lib/modules/6.10.0/vmlinuz usr/lib/os-release usr/lib/tool"
	if got := strings.Join(slices.Sorted(maps.Keys(files)), " "); got != want {
		t.Errorf("the commit has\n%s\nwant\n%s", got, want)
	}
	for key, want := range map[string]string{
		"ostree.manifest-digest": img.Digest().String(), "ostree.manifest": string(img.RawManifest),
		"ostree.container.image-config": string(img.RawConfig), "ostree.linux": "6.10.0",
	} {
		if got := c.Metadata.Text(key); got != want {
			t.Errorf("%s is %q, want %q", key, got, want)
		}
	}
	// Boot entries and deployments name commits, so the rules must not drift.
	if got := c.ContentChecksum().String(); got != "4a721b52070b043f0d6e813e8df640a3bdf555e9a3121889508cd28b7cc574d5" {
		t.Errorf("the tree is %s", got)
	}
	if found, err := bootc.FindImage(f.repo(), img.ID(), ""); err != nil || found.Root != c.Root {
		t.Errorf("by its config digest: %v", err)
	}
	other := f.load(debian("2"))
	if owners, err := f.view.Owners(t.Context(), sum.String(), []*image.Image{other.Image, img.Image}); err != nil || !slices.Equal(owners, []*image.Image{img.Image}) {
		t.Errorf("owners: %v, %v", owners, err)
	}
	if info, _ := os.Stat(filepath.Dir(f.view.Dir())); info.Mode().Perm() != 0o700 {
		t.Errorf("other users can reach setuid objects through %s", info.Mode())
	}
	if _, err := f.view.Add(t.Context(), f.load([]testkit.Entry{testkit.File("usr", ""), testkit.Dir("etc")})); !errors.Is(err, view.ErrUnfit) {
		t.Errorf("with no place for /usr/etc: %v", err)
	}
}

func TestObjectsShareExtentsAndNotInodes(t *testing.T) {
	t.Parallel()
	fs := testkit.LoopFS(t, "xfs", 400<<20)
	f := newFixture(t, fs.Dir+"/store")
	img := f.load(debian("1"), "quay.io/my_org/os-base:41")
	free := func() int64 {
		var st unix.Statfs_t
		testkit.Check(t, unix.Statfs(fs.Dir, &st))
		return int64(st.Bfree) * st.Bsize
	}
	before := free()
	f.reconcile(img)
	if used := before - free(); used > int64(len(tool))/4 {
		t.Errorf("the view takes %d bytes", used)
	}
	for _, path := range []string{"/usr/bin/tool", "/usr/lib/tool"} {
		if info, err := os.Stat(f.objectAt(path)); err != nil || info.Sys().(*syscall.Stat_t).Nlink != 1 {
			t.Errorf("%s is a hardlink, or %v", path, err)
		}
	}
}

func TestRetainFollowsNamesAndLeavesOthersAlone(t *testing.T) {
	t.Parallel()
	f := newFixture(t, t.TempDir())
	// No ref can stand for the second name beside the first.
	first, second := f.load(debian("1"), "quay.io/my_org/os-base:41", "a", "a/b"), f.load(debian("2"))
	f.reconcile(first, second)
	onlyFirsts, foreignRef := f.objectAt("/usr/etc/hostname"), bootc.ImageRef("theirs:1")
	var foreign []object.Checksum
	for _, branch := range []string{"", foreignRef.Name} {
		sum, err := commit.Create(t.Context(), f.repo(), commit.Options{Branch: branch}, commit.FromDir(t.TempDir()))
		testkit.Check(t, err)
		foreign = append(foreign, sum)
	}
	if built, removed := f.reconcile(first, second); built+removed != 0 {
		t.Errorf("with nothing to do, %d were built and %d removed", built, removed)
	}
	second.Names = first.Names[:1]
	if _, removed := f.reconcile(second); removed != 1 || f.objectAt("/usr/etc/hostname") == onlyFirsts {
		t.Errorf("%d removed; the name must move", removed)
	}
	if _, err := os.Lstat(onlyFirsts); err == nil {
		t.Error("the first image's objects stayed")
	}
	f.reconcile()
	refs, _ := f.repo().RefNames()
	if report, err := f.repo().Fsck(t.Context(), false); err != nil || report.Commits != len(foreign) || len(report.Problems) > 0 || !slices.Equal(refs, []repo.Ref{foreignRef}) {
		t.Errorf("left: %v, %+v, %v", refs, report, err)
	}
}

func TestDamageIsFoundAndRepaired(t *testing.T) {
	t.Parallel()
	f := newFixture(t, t.TempDir())
	img, other := f.load(debian("1"), "quay.io/my_org/os-base:41"), f.load(debian("2"))
	f.reconcile(img, other)
	anchorOf := func(img *view.Image) string {
		return f.view.Dir() + "/refs/heads/sheaf/image/sha256-" + img.Digest().Encoded()
	}
	othersCommit, err := os.ReadFile(anchorOf(other))
	testkit.Check(t, err)
	overwrite := func(path, text string) func() error {
		return func() error { return os.WriteFile(path, []byte(text), 0) }
	}
	for want, damage := range map[string]func() error{
		`"/usr/lib/tool": object`: overwrite(f.objectAt("/usr/lib/tool"), "rot"),
		"is missing":              func() error { return os.Remove(f.objectAt("/usr/etc/hostname")) },
		"not a checksum":          overwrite(anchorOf(img), "torn"),
		"is not this image's":     overwrite(anchorOf(img), string(othersCommit)),
		"does not name commit":    overwrite(f.view.Dir()+"/refs/heads/"+nameRef, string(othersCommit)),
		"damaged config":          overwrite(f.view.Dir()+"/config", "\x00\x00"),
		"missing":                 func() error { return os.RemoveAll(f.view.Dir()) },
	} {
		f.view = ostree.New(f.store.Dir())
		testkit.Check(t, damage())
		testkit.WantError(t, f.view.Check(t.Context(), img), want)
		testkit.Check(t, f.view.Repair(t.Context(), img))
		f.reconcile(img, other)
	}

	// Damage in the pool is not the view's, and must not spread to it.
	merged, err := img.Tree()
	testkit.Check(t, err)
	pooled := merged.Lookup("usr/lib/tool").Body.(tree.Object).Path()
	testkit.Check(t, os.Remove(pooled))
	testkit.Check(t, os.WriteFile(pooled, make([]byte, len(tool)), 0o600))
	testkit.Check(t, f.view.Check(t.Context(), img))
	testkit.WantError(t, f.view.Repair(t.Context(), img), "the pool is damaged")
}

func TestOstreeDeploysTheCommit(t *testing.T) {
	t.Parallel()
	testkit.Need(t, "ostree")
	// Its own filesystem, since ostree freezes it and makes deployments immutable.
	sysroot := testkit.LoopFS(t, "xfs", 400<<20).Dir
	f := newFixture(t, sysroot)
	img := f.load(debian("1"), "quay.io/my_org/os-base:41")
	f.reconcile(img)
	testkit.Run(t, "ostree", "--repo="+f.view.Dir(), "fsck")
	testkit.Run(t, "ostree", "admin", "init-fs", sysroot)
	f.reconcile(img) // which adds the layers, now that this is a sysroot
	testkit.Run(t, "ostree", "--repo="+f.view.Dir(), "config", "set", "sysroot.bootloader", "none")
	testkit.Run(t, "ostree", "admin", "os-init", "--sysroot="+sysroot, "test")
	testkit.Run(t, "ostree", "admin", "deploy", "--sysroot="+sysroot, "--os=test", "--karg-none", nameRef)
	for pattern, want := range map[string]string{
		"/boot/ostree/*/vmlinuz-6.10.0": "kernel", "/boot/ostree/*/initramfs-6.10.0.img": "initrd", "/ostree/deploy/test/deploy/*/etc/hostname": "1",
	} {
		found, _ := filepath.Glob(sysroot + pattern)
		if got, err := os.ReadFile(strings.Join(found, "")); string(got) != want {
			t.Errorf("%s: %q, %v", pattern, got, err)
		}
	}
	f.reconcile()
	if report, err := f.repo().Fsck(t.Context(), false); err != nil || report.Commits != 2 || len(report.Problems) > 0 {
		t.Errorf("the deployed commit and its layer must outlive its image: %+v, %v", report, err)
	}
}
