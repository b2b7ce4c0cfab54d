package disk

import (
	"context"
	"os"

	"golang.org/x/sys/unix"
)

// LockWholeFile takes an open file description lock on all of the file at path,
// creating it if need be. This is ostree's repository lock, which flock(2) does
// not see.
func LockWholeFile(ctx context.Context, path string, mode LockMode, waiting func()) (*Lock, error) {
	f, err := openUnpolled(path, os.O_RDWR|os.O_CREATE|unix.O_NOFOLLOW, 0o660)
	if err != nil {
		return nil, err
	}
	whole := unix.Flock_t{Type: unix.F_RDLCK}
	if mode == Exclusive {
		whole.Type = unix.F_WRLCK
	}
	lock := &Lock{f}
	if err := await(ctx, path, waiting, func() error { return unix.FcntlFlock(f.Fd(), unix.F_OFD_SETLK, &whole) }); err != nil {
		lock.Unlock()
		return nil, err
	}
	return lock, nil
}
