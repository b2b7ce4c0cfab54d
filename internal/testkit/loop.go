package testkit

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"testing"
	"time"
)

// Filesystem is a filesystem of a test's own, on a loop device.
type Filesystem struct {
	Dir   string // where it is mounted
	Image string // the file that holds it
}

// LoopFS makes and mounts a filesystem ("xfs", "btrfs" or "ext4") of size
// bytes, and removes it when the test ends. XFS needs at least 300 MiB. The
// test is skipped where that cannot be done.
func LoopFS(t testing.TB, kind string, size int64, mkfsArgs ...string) *Filesystem {
	t.Helper()
	NeedRoot(t)
	Need(t, "mkfs."+kind, "mount", "umount")
	base := t.TempDir()
	fs := &Filesystem{Dir: filepath.Join(base, "mnt"), Image: filepath.Join(base, "image")}
	Check(t, os.Mkdir(fs.Dir, 0o755))
	Check(t, os.WriteFile(fs.Image, nil, 0o600))
	Check(t, os.Truncate(fs.Image, size))
	Run(t, "mkfs."+kind, append(append([]string{"-q"}, mkfsArgs...), fs.Image)...)
	// mount frees the loop device again at umount.
	if out, err := exec.Command("mount", "-o", "loop", fs.Image, fs.Dir).CombinedOutput(); err != nil {
		t.Skipf("cannot mount %s on a loop device here: %s", kind, out)
	}
	t.Cleanup(func() {
		if err := fs.unmount(); err != nil {
			t.Error(err)
			Run(t, "umount", "--lazy", fs.Dir)
		}
	})
	return fs
}

// unmount tries for a few seconds, since a child that another test has just
// forked holds this process's files until it starts its program.
func (fs *Filesystem) unmount() error {
	for deadline := time.Now().Add(5 * time.Second); ; time.Sleep(50 * time.Millisecond) {
		out, err := exec.Command("umount", "--recursive", fs.Dir).CombinedOutput()
		if err == nil {
			return nil
		}
		if time.Now().After(deadline) {
			return fmt.Errorf("something still uses %s: %s", fs.Dir, out)
		}
	}
}

// PowerCut stops an XFS filesystem dead: what was not synced is gone, and all
// use of it fails until Remount.
func (fs *Filesystem) PowerCut(t testing.TB) {
	t.Helper()
	Run(t, "xfs_io", "-x", "-c", "shutdown", fs.Dir)
}

// Remount unmounts the filesystem and mounts it again. The mount namespace of a
// container in another test may hold the old mount for a while, and until it
// ends the kernel hands out that same, stopped, filesystem.
func (fs *Filesystem) Remount(t testing.TB) {
	t.Helper()
	var err error
	for range 300 {
		Check(t, fs.unmount())
		Run(t, "mount", "-o", "loop", fs.Image, fs.Dir)
		if _, err = os.Stat(fs.Dir); err == nil {
			return
		}
		time.Sleep(200 * time.Millisecond)
	}
	t.Fatal(err)
}
