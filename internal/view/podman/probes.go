//go:build !cgo || exclude_graphdriver_btrfs

package podman

import (
	"os"
	"path/filepath"
	"runtime"

	"golang.org/x/sys/unix"

	"github.com/sheaf/sheaf/internal/disk"
)

// The overlay driver probes the kernel with trial mounts, and for ID-mapped ones
// with a forked child. This file, and NoIDMapsVariable, see to it that none of
// that outlives a kill.

// withOwnMounts runs fn on a thread whose new mounts nobody else sees, and which
// end with it. Where we may not have such a thread, we may not mount either.
func withOwnMounts(fn func()) {
	done := make(chan struct{})
	go func() {
		defer close(done)
		runtime.LockOSThread()
		if unix.Gettid() == unix.Getpid() {
			// This thread cannot end, and /proc/self shows its mounts. While we hold
			// it, the next goroutine gets another.
			defer runtime.UnlockOSThread()
			withOwnMounts(fn)
			return
		}
		if unix.Unshare(unix.CLONE_NEWNS) == nil {
			_ = unix.Mount("", "/", "", unix.MS_REC|unix.MS_SLAVE, "") // at worst, mounts show as they would have
		}
		fn()
	}()
	<-done
}

// sweepProbes removes the directories of probes that were killed. Nobody else
// may be opening the store at root.
func sweepProbes(root string) error {
	entries, _ := os.ReadDir(filepath.Join(root, overlayDriver))
	for _, entry := range entries {
		for _, pattern := range []string{"compat[0-9]*", "*-check[0-9]*"} {
			if probe, _ := filepath.Match(pattern, entry.Name()); probe {
				if err := disk.RemoveAll(filepath.Join(root, overlayDriver, entry.Name())); err != nil {
					return err
				}
			}
		}
	}
	return nil
}
