package engine

import (
	"context"
	"fmt"

	"github.com/sheaf/sheaf/internal/image"
	"github.com/sheaf/sheaf/internal/vm"
)

// VMOptions says what a VM is made of: an image or a snapshot.
type VMOptions struct {
	Image    image.Ref
	Snapshot string
	// Kernel is a file that takes the place of the image's kernel.
	Kernel   string
	Hardware vm.Hardware
	Open     OpenOptions
}

// CreateVM makes a VM. An image from outside the store is stored first.
func (e *Engine) CreateVM(ctx context.Context, name string, opts VMOptions) (created *vm.Instance, err error) {
	err = e.OnVM(ctx, "create", name, func(m *vm.Manager) error {
		if opts.Snapshot != "" {
			created, err = m.Clone(ctx, name, opts.Snapshot, opts.Hardware)
			return err
		}
		// Before a download that would be in vain.
		if err := m.CheckFree(name); err != nil {
			return err
		}
		return e.withImageForVM(ctx, opts.Image, opts.Open, func(img *image.Image) (err error) {
			created, err = m.Create(ctx, name, img, opts.Hardware, opts.Kernel)
			return err
		})
	})
	return created, err
}

// StartVM runs a VM in the background.
func (e *Engine) StartVM(ctx context.Context, name string, opts vm.StartOptions) (status vm.Status, err error) {
	err = e.OnVM(ctx, "start", name, func(m *vm.Manager) error {
		if err := m.Start(ctx, name, opts); err != nil {
			return err
		}
		status = m.Status(ctx, name)
		return nil
	})
	return status, err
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

// OnVM runs an action with the store open, and says in its error what failed.
func (e *Engine) OnVM(ctx context.Context, verb, name string, action func(*vm.Manager) error) error {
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

// WatchVM is OnVM for an action that may take hours and needs no image, and so
// must not hold up a prune.
func (e *Engine) WatchVM(ctx context.Context, verb, name string, action func(*vm.Manager) error) error {
	return e.OnVM(ctx, verb, name, func(m *vm.Manager) error {
		if err := e.Close(); err != nil {
			return err
		}
		return action(m)
	})
}
