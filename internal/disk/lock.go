package disk

import (
	"context"
	"errors"
	"hash/fnv"
	"os"
	"slices"
	"time"

	"golang.org/x/sys/unix"
)

// LockMode says who else may hold a lock.
type LockMode int

// The lock modes.
const (
	Shared    LockMode = unix.LOCK_SH
	Exclusive LockMode = unix.LOCK_EX
)

// Lock is an advisory lock. It dies with its process, so none is ever stale.
// Two Locks exclude each other within one process too.
type Lock struct{ f *os.File }

// Unlock releases the lock. It may be called twice, and on nil.
func (l *Lock) Unlock() {
	if l != nil {
		_ = l.f.Close()
	}
}

// Flock takes flock(2) on an existing file or directory. If it has to wait, it
// first calls waiting, which may be nil.
func Flock(ctx context.Context, path string, mode LockMode, waiting func()) (*Lock, error) {
	f, err := Open(path)
	if err != nil {
		return nil, err
	}
	lock := &Lock{f}
	if err := await(ctx, path, waiting, func() error { return unix.Flock(int(f.Fd()), int(mode)|unix.LOCK_NB) }); err != nil {
		lock.Unlock()
		return nil, err
	}
	return lock, nil
}

// LockKeys takes an exclusive lock on each key, as one byte of the lock file at
// path. Keys cost neither files nor descriptors, and are taken in a fixed
// order, so two callers cannot deadlock.
func LockKeys(ctx context.Context, path string, keys []string, waiting func()) (*Lock, error) {
	f, err := openUnpolled(path, os.O_RDWR|os.O_CREATE, 0o600)
	if err != nil {
		return nil, err
	}
	offsets := make([]int64, len(keys))
	for i, key := range keys {
		h := fnv.New64a()
		_, _ = h.Write([]byte(key))
		offsets[i] = int64(h.Sum64() >> 2)
	}
	slices.Sort(offsets)
	lock := &Lock{f}
	once := func() {
		if waiting != nil {
			waiting()
			waiting = nil
		}
	}
	for _, off := range offsets {
		byteRange := unix.Flock_t{Type: unix.F_WRLCK, Start: off, Len: 1}
		if err := await(ctx, path, once, func() error { return unix.FcntlFlock(f.Fd(), unix.F_OFD_SETLK, &byteRange) }); err != nil {
			lock.Unlock()
			return nil, err
		}
	}
	return lock, nil
}

// await polls, because a blocking lock call could not be cancelled.
func await(ctx context.Context, path string, waiting func(), try func() error) error {
	for delay := time.Millisecond; ; delay = min(2*delay, 32*time.Millisecond) {
		err := try()
		if !errors.Is(err, unix.EAGAIN) && !errors.Is(err, unix.EACCES) && !errors.Is(err, unix.EINTR) {
			return pathError("lock", path, err)
		}
		if waiting != nil {
			waiting()
			waiting = nil
		}
		select {
		case <-ctx.Done():
			return pathError("lock", path, context.Cause(ctx))
		case <-time.After(delay):
		}
	}
}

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
