package disk

import (
	"archive/tar"
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"

	"github.com/sheaf/sheaf/internal/disk"
	"github.com/sheaf/sheaf/internal/format/erofs"
	"github.com/sheaf/sheaf/internal/pool"
	"github.com/sheaf/sheaf/internal/store"
	"github.com/sheaf/sheaf/internal/testkit"
	"github.com/sheaf/sheaf/internal/testkit/storetest"
	"github.com/sheaf/sheaf/internal/tree"
	"github.com/sheaf/sheaf/internal/view"
)

func ensured(t *testing.T, s *store.Store, img *view.Image) string {
	t.Helper()
	path, err := Ensure(t.Context(), s, img.Image, Plain, img.Tree)
	testkit.Check(t, err)
	return path
}

func pinning(images ...*view.Image) func(context.Context) ([]store.Pin, error) {
	return func(context.Context) (pins []store.Pin, _ error) {
		for _, img := range images {
			pins = append(pins, store.Pin{Manifest: img.Digest()})
		}
		return pins, nil
	}
}

func freeSpace(t *testing.T, dir string) int64 {
	testkit.Check(t, disk.SyncFS(dir))
	free, err := disk.FreeSpace(dir)
	testkit.Check(t, err)
	return free
}

func TestDiskIsTheImageOnEveryFilesystem(t *testing.T) {
	const bulk = 16 << 20
	entries := append(testkit.Assorted(), testkit.File("bulk", testkit.Noise(9, bulk+100)))
	want := testkit.Extracted(t, entries...)
	testkit.Need(t, "fsck.erofs")
	for kind, shares := range map[string]bool{"xfs": true, "btrfs": true, "ext4": false} {
		t.Run(kind, func(t *testing.T) {
			s := storetest.Open(t, testkit.LoopFS(t, kind, 320<<20).Dir+"/store")
			img := storetest.Add(t, s, entries...)
			before := freeSpace(t, s.Dir())
			path := ensured(t, s, img)
			if cost := before - freeSpace(t, s.Dir()); shares != (cost < bulk/8) {
				t.Errorf("the disk cost %d bytes, with reflinks %v", cost, shares)
			}
			data, err := os.ReadFile(path)
			testkit.Check(t, err)
			// VMs' changes lie over these bytes. A change here needs a new suffix.
			if got, want := fmt.Sprintf("%.16x", sha256.Sum256(data)), "bc24b4da9fe882ff7abe5841bf250627"; got != want {
				t.Errorf("the disk hashes to %s, want %s", got, want)
			}
			testkit.Run(t, "fsck.erofs", "--extract", path)
			testkit.Describe(t, testkit.MountEROFS(t, path)).Want(t, "the disk", want)
		})
	}
}

func TestOnlyALowerDiskEscapes(t *testing.T) {
	s := storetest.Open(t, t.TempDir())
	img := storetest.Add(t, s, testkit.Special("gone", tar.TypeChar, 0, 0))
	exported, err := export(t, img, false)
	testkit.Check(t, err)
	for path, want := range map[string]os.FileMode{ensured(t, s, img): 0, exported: os.ModeDevice | os.ModeCharDevice} {
		info, err := os.Lstat(testkit.MountEROFS(t, path) + "/gone")
		if testkit.Check(t, err); info.Mode().Type() != want {
			t.Errorf("the whiteout in %s has type %v, want %v", path, info.Mode().Type(), want)
		}
	}
}

func export(t *testing.T, img *view.Image, verify bool) (string, error) {
	files, err := img.Tree()
	testkit.Check(t, err)
	out, err := disk.Create(filepath.Join(t.TempDir(), "image"), 0o600)
	testkit.Check(t, err)
	defer out.Close()
	return out.Name(), Write(t.Context(), out, files, Options{Verify: verify, Guard: disk.NewGuard(out.Name(), 0)})
}

func TestDamagedObjectsAreNamed(t *testing.T) {
	img := storetest.Add(t, storetest.Open(t, t.TempDir()), testkit.Assorted()...)
	object := storetest.ObjectPath(t, img, "a/private/secret")
	storetest.Flip(t, object, 5000)
	_, err := export(t, img, true)
	testkit.WantError(t, err, "a/private/secret", pool.ErrDamaged.Error())
	testkit.Check(t, os.Truncate(object, 5000))
	_, err = export(t, img, false)
	testkit.WantError(t, err, "a/private/secret", erofs.ErrShort.Error())
}

func TestManyCallersWriteOneDisk(t *testing.T) {
	s := storetest.Open(t, t.TempDir())
	img := storetest.Add(t, s, testkit.Assorted()...)
	var loads atomic.Int32
	var group sync.WaitGroup
	for range 4 {
		group.Go(func() {
			if _, err := Ensure(t.Context(), s, img.Image, Plain, func() (*tree.Tree, error) { loads.Add(1); return img.Tree() }); err != nil {
				t.Error(err)
			}
		})
	}
	if group.Wait(); loads.Load() != 1 {
		t.Errorf("the disk was written %d times", loads.Load())
	}
}

func TestFailedWriteLeavesNoDisk(t *testing.T) {
	s := storetest.Open(t, t.TempDir())
	img := storetest.Add(t, s, testkit.Assorted()...)
	for _, failing := range []disk.Op{disk.OpCreate, disk.OpWrite, disk.OpClone, disk.OpSync, disk.OpLink} {
		restore := disk.InjectFaults(func(op disk.Op, _ string) error {
			if op == failing {
				return syscall.ENOSPC
			}
			return nil
		})
		_, err := Ensure(t.Context(), s, img.Image, Plain, img.Tree)
		restore()
		if left, _ := os.ReadDir(s.Path(disksDir)); !disk.IsFull(err) || len(left) > 0 {
			t.Errorf("failing %s gave %v and left %v", failing, err, left)
		}
	}
}

func TestDamageIsFoundAndRepaired(t *testing.T) {
	s := storetest.Open(t, t.TempDir())
	img, v := storetest.Add(t, s, testkit.Assorted()...), New(s, pinning())
	if err := v.Check(t.Context(), img); !errors.Is(err, view.ErrMissing) {
		t.Fatalf("before Add: %v", err)
	}
	path := ensured(t, s, img)
	for _, offset := range []int64{1024, 1200, 100_000} { // the superblock, an inode and data
		storetest.Flip(t, path, offset)
		testkit.WantError(t, v.Check(t.Context(), img), "is wrong")
		testkit.Check(t, errors.Join(v.Repair(t.Context(), img), v.Check(t.Context(), img)))
	}
	testkit.Check(t, errors.Join(os.Chmod(path, 0o644), os.Truncate(path, 4096)))
	testkit.WantError(t, v.Check(t.Context(), img), "has 4096 bytes")
}

func TestDisksOfWantedAndPinnedImagesStay(t *testing.T) {
	s := storetest.Open(t, t.TempDir())
	var images []*view.Image
	for _, name := range []string{"wanted", "pinned", "neither"} {
		images = append(images, storetest.Add(t, s, testkit.File(name, "")))
		ensured(t, s, images[len(images)-1])
	}
	wantDisks := func(want string) {
		t.Helper()
		got := ""
		for i, img := range images {
			if _, err := os.Stat(Path(s, img.ID(), Plain)); err == nil {
				got += fmt.Sprint(i)
			}
		}
		if got != want {
			t.Errorf("images %q have disks, want %q", got, want)
		}
	}
	_, err := New(s, pinning(images[1])).Retain(t.Context(), images[:1])
	testkit.Check(t, err)
	wantDisks("01")
	records, err := s.Records()
	testkit.Check(t, errors.Join(err, Release(s, records[1:])))
	wantDisks("1")
}

func TestAnImageWithAPolicyGetsALabelledDisk(t *testing.T) {
	s := storetest.Open(t, t.TempDir())
	img := storetest.Add(t, s, append(testkit.Policy(), testkit.File("usr/bin/sh", testkit.Noise(1, 5000)))...)
	v := New(s, func(context.Context) ([]store.Pin, error) { return nil, nil })
	_, err := v.Add(t.Context(), img)
	testkit.Check(t, err)
	// A VM of the first release goes on with the disk that its changes refer to.
	plain, err := Ensure(t.Context(), s, img.Image, Plain, img.Tree)
	testkit.Check(t, err)
	testkit.Check(t, v.Check(t.Context(), img))
	labelled := Path(s, img.ID(), Labelled)
	storetest.Flip(t, labelled, 1100)
	testkit.WantError(t, v.Check(t.Context(), img), ".v2.erofs is wrong")
	testkit.Check(t, v.Repair(t.Context(), img))
	for path, want := range map[string]string{plain: "", labelled: "bin_t"} {
		if got := testkit.LabelType(testkit.MountEROFS(t, path) + "/usr/bin/sh"); got != want {
			t.Errorf("%s has the label %q, want %q", path, got, want)
		}
	}
	if removed, err := v.Retain(t.Context(), nil); removed != 2 || err != nil {
		t.Errorf("%d disks were removed: %v", removed, err)
	}
}
