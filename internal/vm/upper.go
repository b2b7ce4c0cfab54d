package vm

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"

	"github.com/sheaf/sheaf/internal/disk"
	"github.com/sheaf/sheaf/internal/guest"
	"github.com/sheaf/sheaf/internal/image"
)

// formatterVariable names the host's mkfs.ext4. Set but empty, it leaves the
// formatting to the guest.
const formatterVariable = "SHEAF_MKFS_EXT4"

// hostFormatter returns this machine's mkfs.ext4, or "".
func hostFormatter() string {
	if program, set := os.LookupEnv(formatterVariable); set {
		return program
	}
	// The sbin directories are often not on an ordinary user's PATH.
	for _, name := range append([]string{"mkfs.ext4"}, guest.Formatters...) {
		if program, err := exec.LookPath(name); err == nil {
			return program
		}
	}
	return ""
}

// checkFormatter fails if neither this machine nor the guest could format a disk.
func (m *Manager) checkFormatter(ctx context.Context, img *image.Image) error {
	// A shipped initrd may have its own.
	if hostFormatter() != "" || shipped(img, image.AnnotationInitrd) != "" {
		return nil
	}
	t, err := m.Images.Tree(ctx, img)
	if err != nil {
		return err
	}
	for _, program := range guest.Formatters {
		if _, _, err := t.Resolve(program); err == nil {
			return nil
		}
	}
	return errors.New("neither this machine nor the image has mkfs.ext4 to format the writable disk; install e2fsprogs in either")
}

// makeUpper gives a VM an empty writable disk, atomically replacing any other.
func (m *Manager) makeUpper(ctx context.Context, v *Instance) error {
	path := m.upperPath(v.Name)
	// mkfs.ext4 needs a file that has a name.
	f, err := disk.Create(disk.TempName(path), 0o600)
	if err != nil {
		return err
	}
	defer f.Close()
	defer func() { _ = disk.Remove(f.Name()) }() // prune sweeps what stays
	if err := f.Truncate(v.DiskBytes &^ 4095); err != nil {
		return err
	}
	if err := format(ctx, f); err != nil {
		return err
	}
	if err := f.Sync(); err != nil {
		return err
	}
	if err := disk.Rename(f.Name(), path); err != nil {
		return err
	}
	return disk.SyncDir(filepath.Dir(path))
}

func format(ctx context.Context, f *disk.File) error {
	program := hostFormatter()
	if program == "" {
		_, err := f.WriteAt([]byte(guest.FreshMark), guest.FreshOffset)
		return err
	}
	if out, err := exec.CommandContext(ctx, program, guest.FormatArgs(f.Name())...).CombinedOutput(); err != nil {
		return fmt.Errorf("format the writable disk: %w", programError(ctx, program, out, err))
	}
	return nil
}

// programError says on one line why a program failed.
func programError(ctx context.Context, program string, output []byte, err error) error {
	if ctx.Err() != nil {
		return context.Cause(ctx)
	}
	if words := bytes.Fields(output); len(words) > 0 {
		return fmt.Errorf("%s said %.400q", filepath.Base(program), bytes.Join(words, []byte(" ")))
	}
	return fmt.Errorf("%s: %w", filepath.Base(program), err)
}

// Reset empties the writable disk of a stopped VM, which then is its image
// again. That holds for a clone too.
func (m *Manager) Reset(ctx context.Context, name string) error {
	v, lock, err := m.lockIdle(ctx, name)
	if err != nil {
		return err
	}
	defer lock.Unlock()
	if err := disk.MkdirAll(m.upperDir(name), 0o700); err != nil {
		return err
	}
	if err := m.makeUpper(ctx, v); err != nil {
		return err
	}
	// The log tells of a disk that is gone.
	return disk.Remove(filepath.Join(m.instanceDir(name), logFile))
}
