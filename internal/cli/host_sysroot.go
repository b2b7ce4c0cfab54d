package cli

import (
	"cmp"
	"fmt"
	"os"
	"path/filepath"
	"runtime"
	"slices"

	"golang.org/x/sys/unix"

	"github.com/sheaf/sheaf/internal/guest"
	"github.com/sheaf/sheaf/internal/host"
	"github.com/sheaf/sheaf/internal/storepath"
)

// unlockSysroot lets root write to the store that this machine booted from, and to
// its boot directory. bootc's initramfs mounts the one read-only, and dracut mounts
// the other so when a shutdown begins, just before finalizing. It then does not return:
// the command starts again in a mount namespace of its own, where alone they are writable.
func unlockSysroot(store, boot string) error {
	if os.Geteuid() != 0 || !host.BootedFrom(store) {
		return nil
	}
	dirs := []string{cmp.Or(boot, filepath.Join(guest.Sysroot, storepath.Boot)), guest.Sysroot}
	locked := slices.DeleteFunc(dirs, writable)
	if len(locked) == 0 {
		return nil
	}
	// A namespace is a thread's, and only a new program brings all threads into it.
	// Mounts still pass in and out of it, so that those of `sheaf mount` last; a
	// change of flags never does.
	runtime.LockOSThread()
	if unix.Unshare(unix.CLONE_NEWNS) != nil {
		return nil // a command that only reads will still work
	}
	for _, dir := range locked {
		// This fails where the boot directory is no mount, and else shows below.
		_ = unix.MountSetattr(unix.AT_FDCWD, dir, 0, &unix.MountAttr{Attr_clr: unix.MOUNT_ATTR_RDONLY})
	}
	if !slices.ContainsFunc(locked, writable) {
		return nil // the filesystem itself is read-only, as after an error, and stays so
	}
	return fmt.Errorf("start again with %s writable: %w", guest.Sysroot, unix.Exec("/proc/self/exe", os.Args, os.Environ()))
}

// writable reports false only for a directory that is mounted read-only.
func writable(dir string) bool {
	var st unix.Statfs_t
	return unix.Statfs(dir, &st) != nil || st.Flags&unix.ST_RDONLY == 0
}
