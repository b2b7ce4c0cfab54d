package vm

import (
	"context"
	"errors"
	"path/filepath"

	"github.com/sheaf/sheaf/internal/disk"
	"github.com/sheaf/sheaf/internal/image"
)

// Create makes a VM of an image in the store, which it pins by digest. A kernel
// file, unless empty, takes the place of the image's. On failure nothing of the
// VM is left.
func (m *Manager) Create(ctx context.Context, name string, img *image.Image, hardware Hardware, kernel string) (*Instance, error) {
	v := &Instance{Record: newRecord(name, Machine{
		Image: img.String(), LowerDigest: img.Digest(),
		Architecture: image.PlatformOf(img.Config.Platform).Architecture, Hardware: hardware.over(Defaults),
	})}
	lock, err := m.lock(ctx, vmKey(name))
	if err != nil {
		return nil, err
	}
	defer lock.Unlock()
	return v, m.create(v, func() error {
		if err := m.checkFormatter(ctx, img); err != nil {
			return err
		}
		if err := m.provideBootFiles(ctx, v, img, kernel); err != nil {
			return err
		}
		if err := m.makeUpper(ctx, v); err != nil {
			return err
		}
		_, err := m.Images.Lower(ctx, v.LowerDigest, v.Labelled)
		return err
	})
}

// Clone makes a VM that starts where a snapshot was taken. It has the
// snapshot's hardware, except for what hardware sets.
func (m *Manager) Clone(ctx context.Context, name, snapshot string, hardware Hardware) (*Instance, error) {
	if hardware.DiskBytes != 0 {
		return nil, errors.New("a clone's disk has the size of its snapshot's")
	}
	lock, err := m.lock(ctx, vmKey(name), snapshotKey(snapshot))
	if err != nil {
		return nil, err
	}
	defer lock.Unlock()
	from, err := m.loadSnapshot(snapshot)
	if err != nil {
		return nil, err
	}
	v := &Instance{Record: newRecord(name, from.Machine), FromSnapshot: snapshot}
	v.Hardware = hardware.over(from.Hardware)
	return v, m.create(v, func() error {
		if err := m.linkBootFiles(ctx, m.snapshotDir(snapshot), m.instanceDir(name)); err != nil {
			return err
		}
		return m.copyFile(ctx, filepath.Join(m.snapshotDir(snapshot), upperFile), m.upperPath(name), 0o600)
	})
}

// create claims v's name, has fill make its files durable, and publishes it.
func (m *Manager) create(v *Instance, fill func() error) (err error) {
	if err := v.check(); err != nil {
		return err
	}
	if err := m.claim(v.Name); err != nil {
		return err
	}
	defer func() {
		if err != nil {
			// What cannot be removed now is marked, and goes with the next create or prune.
			_ = m.remove(v.Name)
		}
	}()
	dir := m.instanceDir(v.Name)
	marker := filepath.Join(dir, creatingFile)
	return inOrder(
		func() error { return writeRecord(marker, &v.Record) },
		// The marker is durable before the upper, so no crash leaves a disk without an owner.
		func() error { return disk.SyncDir(filepath.Dir(dir)) },
		func() error { return disk.Mkdir(m.upperDir(v.Name), 0o700) },
		fill,
		func() error { return disk.SyncDir(dir) },
		func() error { return disk.SyncDir(filepath.Join(m.Dir, uppersDir)) },
		func() error { return disk.SyncDir(m.Dir) },
		func() error { return writeRecord(filepath.Join(dir, metadataFile), v) },
		func() error { return disk.Remove(marker) },
		// A marker that came back would make a VM that lost its record look unfinished.
		func() error { return disk.SyncDir(dir) },
	)
}

// claim makes a VM's directory. The caller holds the name's lock, so an
// unfinished VM of that name is what a dead process left.
func (m *Manager) claim(name string) error {
	if m.unfinished(name) {
		if err := m.remove(name); err != nil {
			return err
		}
	}
	if err := m.CheckFree(name); err != nil {
		return err
	}
	return disk.Mkdir(m.instanceDir(name), 0o700)
}

// CheckFree fails if a VM has this valid name.
func (m *Manager) CheckFree(name string) error {
	if !m.unfinished(name) && (disk.Exists(m.instanceDir(name)) || disk.Exists(m.upperDir(name))) {
		return errors.New("the name is taken; choose another, or run `sheaf vm delete " + name + "`")
	}
	return nil
}

// inOrder runs steps until one fails.
func inOrder(steps ...func() error) error {
	for _, step := range steps {
		if err := step(); err != nil {
			return err
		}
	}
	return nil
}
