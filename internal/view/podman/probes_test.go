//go:build !cgo || exclude_graphdriver_btrfs

package podman

import (
	"os"
	"path/filepath"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/sheaf/sheaf/internal/disk"
	"github.com/sheaf/sheaf/internal/testkit"
	"github.com/sheaf/sheaf/internal/view"
)

func TestOwnMountsAreNotSeen(t *testing.T) {
	// A shared mount, as under systemd, passes what is mounted below it on.
	dir := testkit.LoopFS(t, "ext4", 16<<20).Dir
	testkit.Check(t, unix.Mount("", dir, "", unix.MS_SHARED, ""))
	for range 20 { // to meet the main thread too
		var err error
		withOwnMounts(func() {
			if err = unix.Mount("tmpfs", dir+"/lost+found", "tmpfs", 0, ""); err == nil {
				err = os.WriteFile(dir+"/lost+found/inside", nil, 0o600)
			}
		})
		testkit.Check(t, err)
		if m, err := disk.MountOf(dir + "/lost+found"); err != nil || m.Type != "ext4" || disk.Exists(dir+"/lost+found/inside") {
			_ = unix.Unmount(dir+"/lost+found", unix.MNT_DETACH)
			t.Fatalf("the mount shows outside: %+v, %v", m, err)
		}
	}
}

func TestProbesLeaveNothing(t *testing.T) {
	t.Setenv(NoIDMapsVariable, "yes")
	f := newFixture(t, t.TempDir())
	img := f.image("os", testkit.Tar(testkit.File("a", "b")))
	f.show(img)
	// The library notes the result of each probe that it has made.
	if made, _ := filepath.Glob(f.dir + "/sheaf-run/overlay/*"); len(made) == 0 {
		t.Fatal("the library no longer notes its probes here")
	} else if forked, _ := filepath.Glob(f.dir + "/sheaf-run/overlay/idmap*"); len(forked) > 0 {
		t.Errorf("the library forked, to learn %s", forked)
	}
	killed := []string{f.dir + "/overlay/compat123/merged", f.dir + "/overlay/metacopy-check45/l1"}
	for _, dir := range killed {
		testkit.Check(t, os.MkdirAll(dir, 0o700))
	}
	f.with(func(v view.View) {
		f.retain(v, img)
		testkit.Check(t, v.Check(t.Context(), img))
	})
	for _, dir := range killed {
		if disk.Exists(filepath.Dir(dir)) {
			t.Errorf("%s stays", filepath.Dir(dir))
		}
	}
}
