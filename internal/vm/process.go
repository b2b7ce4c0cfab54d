package vm

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"time"

	"golang.org/x/sys/unix"

	"github.com/sheaf/sheaf/internal/disk"
)

const pidFile = "qemu.pid"

// process is a VM's QEMU. The number in the pid file is never read, since it
// may be anybody's by now. QEMU locks that file for as long as it lives, and
// the kernel says who holds the lock.
type process struct {
	running bool
	pid     int // 0 if QEMU is in a pid namespace that we cannot see
}

func (m *Manager) process(name string) (process, error) {
	f, err := disk.Open(filepath.Join(m.instanceDir(name), pidFile))
	if errors.Is(err, fs.ErrNotExist) {
		return process{}, nil
	}
	if err != nil {
		return process{}, err
	}
	defer f.Close()
	holder := unix.Flock_t{Type: unix.F_WRLCK}
	if err := unix.FcntlFlock(f.Fd(), unix.F_GETLK, &holder); err != nil {
		return process{}, fmt.Errorf("test the lock of %s: %w", f.Name(), err)
	}
	return process{running: holder.Type != unix.F_UNLCK, pid: max(int(holder.Pid), 0)}, nil
}

// kill sends SIGKILL to p if that still is the VM's QEMU.
func (m *Manager) kill(name string, p process) error {
	if p.pid == 0 {
		return errors.New("its QEMU does not answer, and runs in another pid namespace; end it there")
	}
	// This takes a pidfd, so if the lock is still p's afterwards, the signal
	// cannot reach a process that got the same number.
	handle, err := os.FindProcess(p.pid)
	if err != nil {
		return err
	}
	defer func() { _ = handle.Release() }()
	if now, err := m.process(name); err != nil || now != p {
		return err
	}
	if err := handle.Kill(); !errors.Is(err, os.ErrProcessDone) {
		return err
	}
	return nil
}

// awaitExit reports whether p ends within the time.
func (m *Manager) awaitExit(ctx context.Context, name string, p process, timeout time.Duration) (bool, error) {
	return poll(ctx, timeout, func() (bool, error) {
		now, err := m.process(name)
		return now != p, err
	})
}

const pollInterval = 25 * time.Millisecond

// poll calls done until it says yes or fails, or the time is up.
func poll(ctx context.Context, timeout time.Duration, done func() (bool, error)) (bool, error) {
	for start := time.Now(); ; {
		if yes, err := done(); yes || err != nil || time.Since(start) >= timeout {
			return yes, err
		}
		select {
		case <-ctx.Done():
			return false, context.Cause(ctx)
		case <-time.After(pollInterval):
		}
	}
}

// lockIdle locks and loads a VM whose disk nothing is writing to.
func (m *Manager) lockIdle(ctx context.Context, name string, others ...key) (*Instance, *disk.Lock, error) {
	lock, err := m.lock(ctx, append([]key{vmKey(name)}, others...)...)
	if err != nil {
		return nil, nil, err
	}
	v, err := m.load(name)
	if err == nil {
		err = m.checkIdle(ctx, name)
	}
	if err != nil {
		lock.Unlock()
		return nil, nil, err
	}
	return v, lock, nil
}

var errRunning = errors.New("the VM is running; `sheaf vm stop` it first")

// checkIdle fails if the VM runs, under our QEMU or under anything else.
func (m *Manager) checkIdle(ctx context.Context, name string) error {
	p, err := m.process(name)
	if err != nil {
		return err
	}
	if p.running {
		return errRunning
	}
	// A QEMU that has just ended takes a moment to let go.
	idle, err := poll(ctx, time.Second, func() (bool, error) { return !hasWriter(m.upperPath(name)), nil })
	if err == nil && !idle {
		return fmt.Errorf("another program, such as Firecracker, has %s open for writing; end it first", m.upperPath(name))
	}
	return err
}

// hasWriter reports whether any process is known to have path open for writing.
// The kernel then refuses a read lease.
func hasWriter(path string) bool {
	f, err := disk.Open(path)
	if err != nil {
		return false
	}
	defer f.Close()
	// Network filesystems refuse leases for reasons of their own.
	var stat unix.Statfs_t
	if unix.Fstatfs(int(f.Fd()), &stat) != nil || stat.Type == unix.NFS_SUPER_MAGIC || stat.Type == unix.SMB2_SUPER_MAGIC {
		return false
	}
	_, err = unix.FcntlInt(f.Fd(), unix.F_SETLEASE, unix.F_RDLCK)
	_, _ = unix.FcntlInt(f.Fd(), unix.F_SETLEASE, unix.F_UNLCK) // closing does so too, unless a fork shares f
	return errors.Is(err, unix.EAGAIN)
}
