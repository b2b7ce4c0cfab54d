package vm

import (
	"context"
	"errors"
	"path/filepath"

	"github.com/sheaf/sheaf/internal/disk"
)

// Snapshot keeps a stopped VM's writable disk under a name. The snapshot pins
// the image, and does not depend on the VM.
func (m *Manager) Snapshot(ctx context.Context, vm, name, comment string) (*Snapshot, error) {
	v, lock, err := m.lockIdle(ctx, vm, snapshotKey(name))
	if err != nil {
		return nil, err
	}
	defer lock.Unlock()
	dir := m.snapshotDir(name)
	if disk.Exists(dir) {
		return nil, errors.New("the name " + name + " is taken; choose another, or run `sheaf vm snapshot delete " + name + "`")
	}
	s := &Snapshot{Record: newRecord(name, v.Machine), Source: vm, Comment: comment}
	staged := disk.TempName(dir)
	defer func() { _ = disk.RemoveAll(staged) }() // prune sweeps what stays
	return s, inOrder(
		func() error { return disk.Mkdir(staged, 0o700) },
		func() error { return m.linkBootFiles(ctx, m.instanceDir(vm), staged) },
		func() error { return m.copyFile(ctx, m.upperPath(vm), filepath.Join(staged, upperFile), 0o400) },
		func() error { return writeRecord(filepath.Join(staged, snapshotFile), s) },
		func() error { return disk.RenameNew(staged, dir) },
		func() error { return disk.SyncDir(filepath.Dir(dir)) },
	)
}

// DeleteSnapshot removes a snapshot, even a damaged one. Its clones stay.
func (m *Manager) DeleteSnapshot(ctx context.Context, name string) error {
	lock, err := m.lock(ctx, snapshotKey(name))
	if err != nil {
		return err
	}
	defer lock.Unlock()
	if !disk.Exists(m.snapshotDir(name)) {
		return noSnapshot(name)
	}
	return removeDir(m.snapshotDir(name))
}
