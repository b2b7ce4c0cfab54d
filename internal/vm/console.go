package vm

import (
	"bytes"
	"context"
	"errors"
	"io"
	"os"
	"syscall"
	"time"

	"golang.org/x/term"

	"github.com/sheaf/sheaf/internal/disk"
	"github.com/sheaf/sheaf/internal/progress"
)

// detachKey is Ctrl-], as in telnet and virsh.
const detachKey = 0x1d

// Console joins keyboard and screen to a VM's serial port, until Ctrl-] is
// typed or the VM ends. If the boot failed, that is the error.
func (m *Manager) Console(ctx context.Context, name string, keyboard io.Reader, screen io.Writer) error {
	if _, err := m.load(name); err != nil {
		return err
	}
	p, err := m.process(name)
	if err != nil {
		return err
	}
	if !p.running {
		return ErrNotRunning
	}
	// QEMU serves one client, and would leave a second one waiting in silence.
	lock, err := disk.Flock(ctx, m.instanceDir(name), disk.Exclusive, func() {
		progress.Infof(ctx, "waiting for another console of %s to detach", name)
	})
	if err != nil {
		return err
	}
	defer lock.Unlock()
	port, err := m.dial(ctx, name, consoleSocket)
	if err != nil {
		return err
	}
	defer port.Close()
	if f, ok := keyboard.(*os.File); ok && term.IsTerminal(int(f.Fd())) {
		progress.Infof(ctx, "connected to %s; Ctrl-] detaches", name)
		state, err := term.MakeRaw(int(f.Fd()))
		if err != nil {
			return err
		}
		defer func() { _ = term.Restore(int(f.Fd()), state) }()
	}
	attached, detach := context.WithCancelCause(ctx)
	defer detach(nil)
	go m.watchKVM(attached, name, detach)
	context.AfterFunc(attached, func() { _ = port.Close() })
	go func() {
		// The end of piped input does not detach: its answer is still to come.
		if typeUntilDetach(port, keyboard) {
			detach(errDetached)
		}
	}()
	_, err = io.Copy(screen, port)
	switch {
	case errors.Is(context.Cause(attached), errDetached):
		return nil
	case attached.Err() != nil:
		return context.Cause(attached)
	case err != nil && !errors.Is(err, syscall.ECONNRESET):
		return err
	}
	// The port closes a moment before QEMU ends, and the next command must find it gone.
	if _, err := m.awaitExit(ctx, name, p, killTimeout); err != nil {
		return err
	}
	if failure := m.bootFailure(name); failure != "" {
		return errors.New(failure)
	}
	return nil
}

var errDetached = errors.New("detached")

// watchKVM calls fail if KVM gives up on a guest, whose console then just falls silent.
func (m *Manager) watchKVM(ctx context.Context, name string, fail context.CancelCauseFunc) {
	for m.runState(ctx, name) != runBroken {
		select {
		case <-ctx.Done():
			return
		case <-time.After(2 * time.Second):
		}
	}
	fail(ErrKVMFailed)
}

// typeUntilDetach passes keys on, and reports whether the last was Ctrl-].
func typeUntilDetach(port io.Writer, keyboard io.Reader) bool {
	buffer := make([]byte, 4096)
	for {
		n, err := keyboard.Read(buffer)
		keys, _, detached := bytes.Cut(buffer[:n], []byte{detachKey})
		if _, failed := port.Write(keys); detached || failed != nil || err != nil {
			return detached
		}
	}
}

// ErrNotRunning says that a VM has no console to join.
var ErrNotRunning = errors.New("it is not running")
