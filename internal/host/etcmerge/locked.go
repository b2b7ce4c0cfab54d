package etcmerge

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"

	"golang.org/x/sys/unix"

	"github.com/sheaf/sheaf/internal/disk"
)

// lockFlags are what `chattr +i` and `chattr +a` set, with which not even root
// can remove a file. statx and the flags ioctl number them alike.
const lockFlags = unix.STATX_ATTR_IMMUTABLE | unix.STATX_ATTR_APPEND

// CopyLocks makes immutable or append-only those files of to that are so in from.
// Directories are left open, since an update must be able to write in them.
func CopyLocks(ctx context.Context, from, to string) error {
	l, err := Scan(ctx, from)
	if err != nil {
		return err
	}
	defer l.Close()
	root, err := os.OpenRoot(to)
	if err != nil {
		return err
	}
	defer root.Close()
	for name, flags := range l.locked {
		if info, err := root.Lstat(name); err != nil || !info.Mode().IsRegular() {
			continue
		}
		if err := setLock(root, name, flags); err != nil {
			return err
		}
	}
	return nil
}

func setLock(root *os.Root, name string, lock uint32) error {
	f, err := root.Open(name)
	if err != nil {
		return err
	}
	defer f.Close()
	flags, err := unix.IoctlGetUint32(int(f.Fd()), unix.FS_IOC_GETFLAGS)
	if err == nil {
		err = unix.IoctlSetPointerInt(int(f.Fd()), unix.FS_IOC_SETFLAGS, int(flags&^lockFlags|lock))
	}
	if err != nil {
		return fmt.Errorf("change the attributes of %q: %w", name, err)
	}
	return nil
}

// Unlock lets every file and directory in dir be changed and removed again.
func Unlock(ctx context.Context, dir string) error {
	l, err := Scan(ctx, dir)
	if err != nil {
		return err
	}
	defer l.Close()
	for name := range l.locked {
		if err := setLock(l.files, name, 0); err != nil {
			return err
		}
	}
	return nil
}

// Remove deletes a tree that an administrator may have worked in. It also takes
// immutable files, and nothing of a filesystem that is mounted in it.
func Remove(ctx context.Context, dir string) error {
	parent, err := openBare(filepath.Dir(dir))
	if errors.Is(err, fs.ErrNotExist) {
		return nil
	} else if err != nil {
		return err
	}
	defer parent.Close()
	bare := pathOf(parent) + "/" + filepath.Base(dir)
	if err = disk.RemoveAll(bare); errors.Is(err, unix.EPERM) {
		if err = Unlock(ctx, dir); err == nil {
			err = disk.RemoveAll(bare)
		}
	}
	if err != nil {
		return fmt.Errorf("remove %s: %w", dir, err)
	}
	return nil
}
