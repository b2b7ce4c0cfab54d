package vm

import (
	"context"
	"os"
	"path/filepath"
	"slices"

	"github.com/sheaf/sheaf/internal/disk"
)

// Delete removes a VM and its writable disk, even if its record is damaged. It
// refuses a running one unless force is set. Snapshots of it stay.
func (m *Manager) Delete(ctx context.Context, name string, force bool) error {
	lock, err := m.lock(ctx, vmKey(name))
	if err != nil {
		return err
	}
	defer lock.Unlock()
	if !disk.Exists(m.instanceDir(name)) && !disk.Exists(m.upperDir(name)) {
		return errNoVM
	}
	if force {
		if err := m.halt(ctx, name, 0); err != nil {
			return err
		}
	}
	if err := m.checkIdle(ctx, name); err != nil {
		return err
	}
	return m.remove(name)
}

// remove takes a VM apart in an order that a crash can interrupt anywhere. It
// writes no data, so it works on a full disk.
func (m *Manager) remove(name string) error {
	dir := m.instanceDir(name)
	if metadata := filepath.Join(dir, metadataFile); disk.Exists(metadata) {
		if err := disk.Rename(metadata, filepath.Join(dir, deletingFile)); err != nil {
			return err
		}
		if err := disk.SyncDir(dir); err != nil {
			return err
		}
	}
	if err := removeDir(m.upperDir(name)); err != nil {
		return err
	}
	return removeDir(dir)
}

// removeDir makes a directory vanish at once, and then frees its content.
func removeDir(dir string) error {
	if !disk.Exists(dir) {
		return nil
	}
	doomed := disk.TempName(dir)
	err := disk.Rename(dir, doomed)
	if disk.IsFull(err) {
		// Even a new name can take a block.
		doomed, err = dir, disk.RemoveAll(dir)
	}
	if err != nil {
		return err
	}
	if err := disk.SyncDir(filepath.Dir(dir)); err != nil {
		return err
	}
	return disk.RemoveAll(doomed)
}

// unfinished reports whether name belongs to a create or delete that has not
// reached its end. A VM that has only lost its record is not that: its disk may
// still hold someone's work.
func (m *Manager) unfinished(name string) bool {
	entries, err := os.ReadDir(m.instanceDir(name))
	if err != nil {
		return false
	}
	var files []string
	for _, entry := range entries {
		if !disk.IsTemp(entry.Name()) {
			files = append(files, entry.Name())
		}
	}
	if len(files) == 0 {
		return !disk.Exists(m.upperDir(name))
	}
	return !slices.Contains(files, metadataFile) && (slices.Contains(files, creatingFile) || slices.Contains(files, deletingFile))
}
