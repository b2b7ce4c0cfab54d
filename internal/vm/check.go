package vm

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"

	"github.com/opencontainers/go-digest"

	"github.com/sheaf/sheaf/internal/disk"
	"github.com/sheaf/sheaf/internal/image"
	"github.com/sheaf/sheaf/internal/progress"
	"github.com/sheaf/sheaf/internal/store"
)

// owner is a VM or a snapshot, as far as checking goes.
type owner struct {
	key
	dir, file, upper string
	recorded
}

func (m *Manager) owners() (owners []owner, err error) {
	vms, err := m.names(instancesDir)
	if err != nil {
		return nil, err
	}
	for _, name := range vms {
		owners = append(owners, owner{vmKey(name), m.instanceDir(name), metadataFile, m.upperPath(name), &Instance{}})
	}
	snapshots, err := m.names(snapshotsDir)
	for _, name := range snapshots {
		dir := m.snapshotDir(name)
		owners = append(owners, owner{snapshotKey(name), dir, snapshotFile, filepath.Join(dir, upperFile), &Snapshot{}})
	}
	return owners, err
}

func (o owner) read() error { return readRecord(filepath.Join(o.dir, o.file), o.recorded) }

// Check reports each file that a VM or snapshot has lost, and each kernel and
// initrd that has changed. What is in a writable disk is the guest's, and not judged.
func (m *Manager) Check(ctx context.Context) (problems []store.Problem, err error) {
	owners, err := m.owners()
	for _, o := range owners {
		_ = o.read() // Pins reports a damaged record
		for _, path := range []string{o.upper, filepath.Join(o.dir, kernelFile), filepath.Join(o.dir, initrdFile)} {
			// The record comes last and goes first.
			if cause := o.checkFile(ctx, path); cause != nil && disk.Exists(filepath.Join(o.dir, o.file)) {
				problems = append(problems, store.NewProblem("vm", path, cause))
			}
		}
	}
	return problems, cmp.Or(context.Cause(ctx), err)
}

func (o owner) checkFile(ctx context.Context, path string) error {
	_, err := os.Stat(path)
	if err == nil {
		err = o.record().checkBootFile(ctx, path)
	}
	switch {
	case err == nil || errors.Is(err, fs.ErrPermission):
		return err
	case errors.Is(err, fs.ErrNotExist):
		return fmt.Errorf("%s %s has lost this file", o.kind, o.name)
	}
	return fmt.Errorf("%s %s has a damaged %s", o.kind, o.name, filepath.Base(path))
}

// checkBootFiles verifies the kernel and initrd in dir, if their digests are known.
func (m Machine) checkBootFiles(ctx context.Context, dir string) error {
	for _, file := range bootFiles {
		if err := m.checkBootFile(ctx, filepath.Join(dir, file)); err != nil {
			return err
		}
	}
	return nil
}

func (m Machine) checkBootFile(ctx context.Context, path string) error {
	want := m.BootFiles[filepath.Base(path)]
	if want == "" {
		return nil
	}
	got, err := digestOf(ctx, path)
	if err == nil && got != want {
		err = fmt.Errorf("%s is damaged", path)
	}
	if err != nil && ctx.Err() == nil && !errors.Is(err, fs.ErrPermission) {
		return fmt.Errorf("%w, so %w", err, ErrDamaged)
	}
	return err
}

func digestOf(ctx context.Context, path string) (digest.Digest, error) {
	f, err := disk.Open(path)
	if err != nil {
		return "", err
	}
	defer f.Close()
	return digest.FromReader(progress.Reader(ctx, nil, f))
}

// Repair makes lost and damaged kernels and initrds again from their images,
// which open finds by manifest digest. It warns of those that it cannot.
func (m *Manager) Repair(ctx context.Context, open func(context.Context, digest.Digest) (*image.Image, error)) {
	owners, _ := m.owners() // Check reports it
	for _, o := range owners {
		if err := m.repair(ctx, o, open); err != nil && ctx.Err() == nil {
			progress.Warnf(ctx, "cannot repair %s %s: %v", o.kind, o.name, err)
		}
	}
}

func (m *Manager) repair(ctx context.Context, o owner, open func(context.Context, digest.Digest) (*image.Image, error)) error {
	lock, err := m.lock(ctx, o.key)
	if err != nil {
		return err
	}
	defer lock.Unlock()
	r := o.record()
	if o.read() != nil || r.checkBootFiles(ctx, o.dir) == nil {
		return nil
	}
	img, err := open(ctx, r.LowerDigest)
	if err != nil {
		return err
	}
	recipe, err := newBootRecipe(r.Machine, img, "")
	if err != nil {
		return err
	}
	staged := disk.TempName(o.dir)
	if err := disk.Mkdir(staged, 0o700); err != nil {
		return err
	}
	defer func() { _ = disk.RemoveAll(staged) }() // prune sweeps what stays
	made, err := m.makeBootFiles(ctx, recipe, staged)
	if err != nil {
		return err
	}
	if made[kernelFile] != r.BootFiles[kernelFile] {
		return errors.New("its kernel is not the image's; copy the files from a VM that was made with the same kernel")
	}
	for _, file := range bootFiles {
		if err := disk.Rename(filepath.Join(staged, file), filepath.Join(o.dir, file)); err != nil {
			return err
		}
	}
	// With another sheaf-init, the initrd is another too.
	if v, isVM := o.recorded.(*Instance); isVM {
		v.BootKey = recipe.key()
	}
	r.BootFiles = made
	return writeRecord(filepath.Join(o.dir, o.file), o.recorded)
}

// ErrDamaged says that a file of a VM is not what was recorded.
var ErrDamaged = errors.New("the VM cannot boot")
