package vm

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"time"

	"github.com/sheaf/sheaf/internal/disk"
	"github.com/sheaf/sheaf/internal/store"
)

// createGrace is how long an unfinished create protects its image.
const createGrace = time.Hour

// Pins lists the images of VMs, running or not, of snapshots, and of creates
// under an hour old. A record that cannot be read is an error: its image is
// unknown, so nothing may be pruned.
func (m *Manager) Pins() ([]store.Pin, error) {
	var pins []store.Pin
	vms, err := m.names(instancesDir)
	if err != nil {
		return nil, err
	}
	for _, name := range vms {
		file := metadataFile
		if m.unfinished(name) {
			if file = creatingFile; !m.recentlyBegun(name) {
				continue
			}
		}
		var r Record
		if err := readRecord(filepath.Join(m.instanceDir(name), file), &r); err != nil {
			if m.changed(name, file, err) {
				return m.Pins()
			}
			return nil, fmt.Errorf("VM %s: %w; mend it, or run `sheaf vm delete %[1]s`", name, err)
		}
		pins = append(pins, store.Pin{Manifest: r.LowerDigest, Holder: fmt.Sprintf("vm %q", name)})
	}
	snapshots, err := m.names(snapshotsDir)
	if err != nil {
		return nil, err
	}
	for _, name := range snapshots {
		s, err := m.loadSnapshot(name)
		if err == nil {
			pins = append(pins, store.Pin{Manifest: s.LowerDigest, Holder: fmt.Sprintf("snapshot %q", name)})
		} else if disk.Exists(m.snapshotDir(name)) {
			return nil, fmt.Errorf("snapshot %s: %w; mend it, or run `sheaf vm snapshot delete %[1]s`", name, err)
		}
	}
	return pins, nil
}

// changed reports whether a record went missing only because a create or delete
// moved on, as one may beside any command but prune.
func (m *Manager) changed(name, file string, err error) bool {
	return errors.Is(err, fs.ErrNotExist) && (!disk.Exists(m.instanceDir(name)) || m.unfinished(name) != (file == creatingFile))
}

func (m *Manager) recentlyBegun(name string) bool {
	info, err := os.Stat(filepath.Join(m.instanceDir(name), creatingFile))
	return err == nil && time.Since(info.ModTime()) < createGrace
}

// Sweep removes what crashed commands left. The caller holds the store exclusively.
func (m *Manager) Sweep(ctx context.Context) error {
	vms, err := m.names(instancesDir)
	if err != nil {
		return err
	}
	dirs := []string{filepath.Join(m.Dir, instancesDir), filepath.Join(m.Dir, uppersDir), filepath.Join(m.Dir, snapshotsDir)}
	for _, name := range vms {
		dirs = append(dirs, m.upperDir(name))
		if m.unfinished(name) && !m.recentlyBegun(name) {
			err = errors.Join(err, m.remove(name))
		}
	}
	for _, dir := range dirs {
		entries, _ := os.ReadDir(dir) // one that is not there has no leftovers
		for _, entry := range entries {
			if disk.IsTemp(entry.Name()) && ctx.Err() == nil {
				err = errors.Join(err, disk.RemoveAll(filepath.Join(dir, entry.Name())))
			}
		}
	}
	return err
}
