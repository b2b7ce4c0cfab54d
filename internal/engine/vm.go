package engine

import (
	"context"
	"fmt"
	"io"
	"time"

	"github.com/sheaf/sheaf/internal/vm"
)

// VMOptions says what a VM is made of: an image or a snapshot.
type VMOptions struct {
	Image, Snapshot string
	// Kernel is a file that takes the place of the image's kernel.
	Kernel   string
	Hardware vm.Hardware
	Open     OpenOptions
}

// CreateVM makes a VM. An image from outside the store is stored first.
func (e *Engine) CreateVM(ctx context.Context, name string, opts VMOptions) (created *vm.Instance, err error) {
	err = e.onVM(ctx, "create", name, func(m *vm.Manager) error {
		if opts.Snapshot != "" {
			created, err = m.Clone(ctx, name, opts.Snapshot, opts.Hardware)
			return err
		}
		// Before a download that would be in vain.
		if err := m.CheckFree(name); err != nil {
			return err
		}
		img, err := e.imageForVM(ctx, opts.Image, opts.Open)
		if err != nil {
			return err
		}
		created, err = m.Create(ctx, name, img, opts.Hardware, opts.Kernel)
		return err
	})
	return created, err
}

// StartVM runs a VM in the background.
func (e *Engine) StartVM(ctx context.Context, name string, opts vm.StartOptions) (status vm.Status, err error) {
	err = e.onVM(ctx, "start", name, func(m *vm.Manager) error {
		if err := m.Start(ctx, name, opts); err != nil {
			return err
		}
		status = m.Status(ctx, name)
		return nil
	})
	return status, err
}

// StopVM shuts a VM down, and cuts its power if that takes longer than patience.
func (e *Engine) StopVM(ctx context.Context, name string, patience time.Duration) error {
	return e.watchVM(ctx, "stop", name, func(m *vm.Manager) error { return m.Stop(ctx, name, patience) })
}

// AttachVM joins keyboard and screen to a VM's console.
func (e *Engine) AttachVM(ctx context.Context, name string, keyboard io.Reader, screen io.Writer) error {
	return e.watchVM(ctx, "attach to", name, func(m *vm.Manager) error { return m.Console(ctx, name, keyboard, screen) })
}

// VMLogs writes what a VM's console has shown.
func (e *Engine) VMLogs(ctx context.Context, name string, follow bool, w io.Writer) error {
	return e.watchVM(ctx, "read the log of", name, func(m *vm.Manager) error { return m.Logs(ctx, name, follow, w) })
}

// ResetVM empties a VM's writable disk.
func (e *Engine) ResetVM(ctx context.Context, name string) error {
	return e.onVM(ctx, "reset", name, func(m *vm.Manager) error { return m.Reset(ctx, name) })
}

// DeleteVM removes a VM; with force, even a running one.
func (e *Engine) DeleteVM(ctx context.Context, name string, force bool) error {
	return e.onVM(ctx, "delete", name, func(m *vm.Manager) error { return m.Delete(ctx, name, force) })
}

// FirecrackerConfig describes a VM to Firecracker.
func (e *Engine) FirecrackerConfig(ctx context.Context, name, tap string) (config *vm.Firecracker, err error) {
	err = e.onVM(ctx, "describe", name, func(m *vm.Manager) error {
		config, err = m.Firecracker(ctx, name, tap)
		return err
	})
	return config, err
}

// SnapshotVM keeps a stopped VM's disk under the name snapshot.
func (e *Engine) SnapshotVM(ctx context.Context, name, snapshot, comment string) (taken *vm.Snapshot, err error) {
	err = e.onVM(ctx, "snapshot", name, func(m *vm.Manager) error {
		taken, err = m.Snapshot(ctx, name, snapshot, comment)
		return err
	})
	return taken, err
}

// DeleteSnapshot removes a snapshot.
func (e *Engine) DeleteSnapshot(ctx context.Context, name string) error {
	st, err := e.Store(ctx)
	if err != nil {
		return err
	}
	if err := vmManager(st).DeleteSnapshot(ctx, name); err != nil {
		return fmt.Errorf("delete snapshot: %w", err)
	}
	return nil
}

// VMs lists the VMs.
func (e *Engine) VMs(ctx context.Context) ([]vm.Status, error) {
	st, err := e.ExistingStore(ctx)
	if err != nil || st == nil {
		return []vm.Status{}, err
	}
	return vmManager(st).List(ctx)
}

// Snapshots lists the snapshots of VMs.
func (e *Engine) Snapshots(ctx context.Context) ([]vm.SnapshotStatus, error) {
	st, err := e.ExistingStore(ctx)
	if err != nil || st == nil {
		return []vm.SnapshotStatus{}, err
	}
	return vmManager(st).Snapshots()
}

// onVM runs an action with the store open, and says in its error what failed.
func (e *Engine) onVM(ctx context.Context, verb, name string, action func(*vm.Manager) error) error {
	if err := vm.CheckName(name); err != nil {
		return fmt.Errorf("%s VM: %w", verb, err)
	}
	st, err := e.Store(ctx)
	if err != nil {
		return err
	}
	if err := action(vmManager(st)); err != nil {
		return fmt.Errorf("%s VM %s: %w", verb, name, err)
	}
	return nil
}

// watchVM is onVM for an action that may take hours and needs no image, and so
// must not hold up a prune.
func (e *Engine) watchVM(ctx context.Context, verb, name string, action func(*vm.Manager) error) error {
	return e.onVM(ctx, verb, name, func(m *vm.Manager) error {
		if err := e.Close(); err != nil {
			return err
		}
		return action(m)
	})
}
