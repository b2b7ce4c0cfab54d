package disk

import (
	"errors"
	"os"

	"golang.org/x/sys/unix"
)

// isFAT reports whether f is on FAT or exFAT, which have no journal.
func isFAT(f *os.File) bool {
	var fs unix.Statfs_t
	return unix.Fstatfs(int(f.Fd()), &fs) == nil && (fs.Type == unix.MSDOS_SUPER_MAGIC || fs.Type == unix.EXFAT_SUPER_MAGIC)
}

// SynchronouslyOnFAT runs fn while the FAT filesystem that is mounted at dir writes each
// change at once. It succeeds without calling fn on another filesystem, on one that is
// mounted sync already, and where this process may not change the mount.
func SynchronouslyOnFAT(dir string, fn func() error) error {
	f, err := Open(dir)
	if err != nil {
		return err
	}
	defer f.Close()
	var fs unix.Statfs_t
	if !isFAT(f) || unix.Fstatfs(int(f.Fd()), &fs) != nil || fs.Flags&unix.ST_SYNCHRONOUS != 0 || setMountFlag(f, "sync") != nil {
		return nil //nolint:nilerr // fn is a precaution, and its caller can go on without it.
	}
	return errors.Join(fn(), setMountFlag(f, "async"))
}

// setMountFlag changes one option of a mounted filesystem, and leaves the others.
func setMountFlag(root *os.File, flag string) error {
	config, err := unix.Fspick(int(root.Fd()), "", unix.FSPICK_EMPTY_PATH|unix.FSPICK_CLOEXEC)
	if err == nil {
		defer func() { _ = unix.Close(config) }() // It holds no data that closing could lose.
		if err = unix.FsconfigSetFlag(config, flag); err == nil {
			err = unix.FsconfigReconfigure(config)
		}
	}
	return pathError("remount "+flag, root.Name(), err)
}
