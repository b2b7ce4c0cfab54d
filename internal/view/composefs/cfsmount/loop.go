package cfsmount

import (
	"errors"
	"io/fs"
	"os"

	"golang.org/x/sys/unix"

	"github.com/sheaf/sheaf/internal/disk"
)

// hold locks an image's file and hands it to a loop device, which it returns.
//
// A flock belongs to the open file, and the device keeps that open until its
// last user has gone. So the lock lasts exactly as long as the image is mounted,
// in any namespace and even after a lazy unmount, and no record can go stale.
func hold(image *os.File) (*os.File, error) {
	if err := flock(image, unix.LOCK_SH); err != nil {
		return nil, err
	}
	return disk.AttachLoop(image, unix.LO_FLAGS_READ_ONLY)
}

// InUse reports whether the image at path is mounted anywhere. Two callers at
// the same instant may take each other for a mount.
func InUse(path string) (bool, error) {
	f, err := disk.Open(path)
	if errors.Is(err, fs.ErrNotExist) {
		return false, nil
	} else if err != nil {
		return false, err
	}
	defer f.Close()
	if err := flock(f, unix.LOCK_EX|unix.LOCK_NB); err != nil {
		if errors.Is(err, unix.EAGAIN) {
			return true, nil
		}
		return false, err
	}
	// Closing is not enough: a child that is being started shares the file until its exec.
	return false, flock(f, unix.LOCK_UN)
}

func flock(f *os.File, how int) error {
	for {
		switch err := unix.Flock(int(f.Fd()), how); {
		case err == nil:
			return nil
		case !errors.Is(err, unix.EINTR):
			return &fs.PathError{Op: "lock", Path: f.Name(), Err: err}
		}
	}
}
