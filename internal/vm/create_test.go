package vm

import (
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/opencontainers/go-digest"

	"github.com/sheaf/sheaf/internal/disk"
	"github.com/sheaf/sheaf/internal/format/bls"
	"github.com/sheaf/sheaf/internal/image"
	"github.com/sheaf/sheaf/internal/initramfs"
	"github.com/sheaf/sheaf/internal/testkit"
)

func TestBadCreateChangesNothing(t *testing.T) {
	f := newFixture(t)
	good, boot := f.bootable(), testkit.BootFiles()
	f.make("taken", good)
	f.scribble("taken", "work")
	before := f.files()
	for want, c := range map[string]struct {
		name     string
		img      *image.Image
		hardware Hardware
		kernel   string
	}{
		"is taken":             {name: "taken", img: good},
		`"../up" is not valid`: {name: "../up", img: good},
		`"a b" is not valid`:   {name: "a b", img: good},
		`"" is not valid`:      {img: good},
		"install one in it":    {name: "a", img: f.build(testkit.Image{}, boot[len(boot)-1])},
		"has no init":          {name: "a", img: f.build(testkit.Image{}, boot[:len(boot)-1]...)},
		`no init at "/x"`:      {name: "a", img: good, hardware: Hardware{KernelArgs: []bls.Arg{"init=/x"}}},
		`for "s390x"`:          {name: "a", img: f.build(testkit.Image{Arch: "s390x"}, boot...)},
		"open kernel":          {name: "a", img: good, kernel: "/no/such/file"},
		"kernel argument":      {name: "a", img: good, hardware: Hardware{KernelArgs: []bls.Arg{"a\nb"}}},
		"CPUs":                 {name: "a", img: good, hardware: Hardware{CPUs: -1}},
		"memory":               {name: "a", img: good, hardware: Hardware{MemoryMiB: 1}},
		"disk has":             {name: "a", img: good, hardware: Hardware{DiskBytes: 4096}},
		`not "bridge"`:         {name: "a", img: good, hardware: Hardware{Network: "bridge"}},
		"install e2fsprogs":    {name: "a", img: f.bootable(testkit.Symlink("sbin/mkfs.ext4", "gone"))},
	} {
		_, err := f.Create(t.Context(), c.name, c.img, c.hardware, c.kernel)
		testkit.WantError(t, err, want)
		if after := f.files(); !slices.Equal(after, before) || f.scribbled("taken") != "work" {
			t.Fatalf("after %q the store holds %q", err, after)
		}
	}
}

func TestVMsOfAnImageShareBootFilesUntilInitChanges(t *testing.T) {
	f := newFixture(t)
	same := func(a, b string) bool {
		infoA, _ := os.Stat(filepath.Join(f.instanceDir(a), initrdFile))
		infoB, _ := os.Stat(filepath.Join(f.instanceDir(b), initrdFile))
		return os.SameFile(infoA, infoB)
	}
	f.make("first", f.bootable())
	f.make("second", f.bootable())
	f.make("other", f.bootable(testkit.File("more", "x")))
	testkit.Check(t, os.WriteFile(os.Getenv(initramfs.InitVariable), append(testkit.FakeProgram(), "newer"...), 0o755))
	f.make("later", f.bootable())
	if !same("first", "second") || same("first", "other") || !strings.Contains(f.read("later", initrdFile), "newer") {
		t.Error("the wrong VMs share an initrd")
	}
	testkit.Check(t, f.Delete(t.Context(), "first", false))
	if f.read("second", kernelFile) != string(testkit.FakeKernel(testkit.KernelVersion)) {
		t.Error("deleting a VM took another's kernel")
	}
}

func TestShippedAndGivenKernels(t *testing.T) {
	f := newFixture(t)
	shipping := func(blobs map[string]string) *image.Image {
		spec := testkit.Image{Annotations: map[string]string{}}
		for annotation, blob := range blobs {
			spec.Annotations[annotation], spec.Loose = digest.FromString(blob).String(), append(spec.Loose, []byte(blob))
		}
		return f.build(spec, testkit.BootFiles()...)
	}
	both := shipping(map[string]string{image.AnnotationKernel: "shipped kernel", image.AnnotationInitrd: "shipped initrd"})
	f.make("kernel-only", shipping(map[string]string{image.AnnotationKernel: "shipped kernel"}))
	own := filepath.Join(t.TempDir(), "vmlinux")
	testkit.Check(t, os.WriteFile(own, []byte("own kernel"), 0o600))
	_, err := f.Create(t.Context(), "own", both, small, own)
	testkit.Check(t, err)
	testkit.Check(t, os.Remove(own))
	t.Setenv(initramfs.InitVariable, "/not/needed")
	f.make("both", both)

	for name, want := range map[string][2]string{
		"both": {"shipped kernel", "shipped initrd"}, "kernel-only": {"shipped kernel", "erofs.ko"}, "own": {"own kernel", "erofs.ko"},
	} {
		if f.read(name, kernelFile) != want[0] || !strings.Contains(f.read(name, initrdFile), want[1]) {
			t.Errorf("%s does not boot %q", name, want)
		}
	}
}

func TestHostFormatsASparseDisk(t *testing.T) {
	testkit.Need(t, "mkfs.ext4", "e2fsck")
	f := newFixture(t)
	t.Setenv(formatterVariable, "mkfs.ext4")
	_, err := f.Create(t.Context(), "a", f.bootable(), Hardware{}, "")
	testkit.Check(t, err)
	testkit.Run(t, "e2fsck", "-fn", f.upperPath("a"))
	if info, _ := os.Stat(f.upperPath("a")); info.Size() != Defaults.DiskBytes || disk.Usage(info) > 4<<20 {
		t.Errorf("the disk has %d bytes and uses %d", info.Size(), disk.Usage(info))
	}
	f.scribble("a", "work")
	t.Setenv(formatterVariable, "false")
	testkit.WantError(t, f.Reset(t.Context(), "a"), "format the writable disk")
	if f.scribbled("a") != "work" {
		t.Error("a failed reset lost the disk")
	}
}

func TestOneOfRacingCreatesWins(t *testing.T) {
	f := newFixture(t)
	var wins atomic.Int32
	var group sync.WaitGroup
	for range 4 {
		img := f.bootable()
		group.Go(func() {
			if _, err := f.Create(t.Context(), "a", img, small, ""); err == nil {
				wins.Add(1)
			}
		})
	}
	group.Wait()
	if wins.Load() != 1 || f.pinned() != "vm a" || f.read("a", kernelFile) == "" {
		t.Errorf("%d creates won, and left %q", wins.Load(), f.files())
	}
}

func TestSnapshotsOutliveTheirVM(t *testing.T) {
	t.Run("by copy", func(t *testing.T) { testSnapshots(newFixture(t)) })
	t.Run("by reflink", func(t *testing.T) { testSnapshots(fixtureIn(t, testkit.LoopFS(t, "xfs", 320<<20).Dir)) })
}

func testSnapshots(f fixture) {
	t, ctx := f.t, f.t.Context()
	f.make("a", f.bootable())
	f.scribble("a", "then")
	_, err := f.Snapshot(ctx, "a", "s", "")
	testkit.Check(t, err)
	f.scribble("a", "afterwards")
	_, err = f.Snapshot(ctx, "a", "s", "")
	testkit.WantError(t, err, "taken")
	testkit.Check(t, f.Delete(ctx, "a", false))
	if f.pinned() != "snapshot s" {
		t.Errorf("pins: %s", f.pinned())
	}

	clone, err := f.Clone(ctx, "b", "s", Hardware{CPUs: 4})
	testkit.Check(t, err)
	testkit.Check(t, f.DeleteSnapshot(ctx, "s"))
	if f.scribbled("b") != "then" || clone.CPUs != 4 || clone.MemoryMiB != small.MemoryMiB || f.pinned() != "vm b" {
		t.Errorf("the clone %+v holds %q", clone, f.scribbled("b"))
	}
	if size := used(f.upperPath("b")); size > 2<<20 {
		t.Errorf("the clone lost its holes: it uses %d bytes", size)
	}
	testkit.Check(t, f.Reset(ctx, "b"))
	if f.scribbled("b") != "" {
		t.Error("reset kept the disk")
	}
	_, err = f.Clone(ctx, "c", "s", Hardware{})
	testkit.WantError(t, err, "no snapshot s")
}

func TestDiskInUseByAnotherMonitorIsLeftAlone(t *testing.T) {
	f := newFixture(t)
	f.make("a", f.bootable())
	writer, err := os.OpenFile(f.upperPath("a"), os.O_RDWR, 0)
	testkit.Check(t, err)
	testkit.WantError(t, f.Reset(t.Context(), "a"), "open for writing")
	testkit.Check(t, writer.Close())
	testkit.Check(t, f.Reset(t.Context(), "a"))
}
