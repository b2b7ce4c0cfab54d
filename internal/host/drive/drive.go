// Package drive owns making a whole disk, or a file that holds one, ready for a
// host: refusing one that is taken, partitioning, formatting, and the boot loader.
// Package host installs on the root filesystem in between.
package drive

import (
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strconv"
	"syscall"

	"golang.org/x/sys/unix"

	"github.com/sheaf/sheaf/internal/disk"
	"github.com/sheaf/sheaf/internal/format/superblock"
)

const (
	mib     = 1 << 20
	minSize = 256 * mib
	// DefaultSize is that of a new file, which takes only the space that is written.
	DefaultSize = 10 << 30
)

// Options says which disk to make, and how.
type Options struct {
	Path string // of a block device or a file
	// Size is that of a file. With 0, a file that exists keeps its own.
	Size       int64
	Filesystem Filesystem
	// Wipe accepts a disk that holds something, though never one that is in use.
	Wipe bool
}

// Drive is a disk with an empty root filesystem. Until Finish has succeeded,
// Close leaves a file as it was before, and a device blank.
type Drive struct {
	// Root is where the root filesystem is mounted.
	Root string
	// ESP is a directory of the EFI system partition's size, which Finish copies to
	// that. So this machine's kernel need not have FAT.
	ESP         string
	ESPIdentity superblock.Identity

	architecture          string
	target                *target
	pending               *disk.Pending // which takes the place of a file
	device                *os.File      // the target, or a loop device
	espDevice, rootDevice string
	work                  string   // has the mount points
	mounts                []string // in the order that they were made
	erased, finished      bool
}

// Create partitions and formats a disk for a machine of some architecture, and
// mounts its root filesystem.
func Create(ctx context.Context, opts Options, architecture string) (*Drive, error) {
	if _, ok := architectures[architecture]; !ok {
		return nil, fmt.Errorf("sheaf makes disks for UEFI, on amd64, arm64 and riscv64, and the image is for %q", architecture)
	}
	t, err := openTarget(opts)
	if err != nil {
		return nil, err
	}
	d := &Drive{architecture: architecture, target: t}
	if err := d.create(ctx, opts.Filesystem); err != nil {
		return nil, errors.Join(err, d.Close())
	}
	return d, nil
}

func (d *Drive) create(ctx context.Context, kind Filesystem) (err error) {
	if d.work, err = os.MkdirTemp("", "sheaf-disk-"); err != nil {
		return err
	}
	if err := d.attach(ctx); err != nil {
		return err
	}
	if err := d.partition(ctx); err != nil {
		return err
	}
	if err := d.format(ctx, kind); err != nil {
		return err
	}
	if d.ESPIdentity, err = superblock.IdentifyPath(d.espDevice); err != nil {
		return fmt.Errorf("%s: %w", d.espDevice, err)
	}
	d.Root, d.ESP = filepath.Join(d.work, "root"), filepath.Join(d.work, "esp")
	if err := d.mount(d.rootDevice, d.Root, string(kind), 0, ""); err != nil {
		return err
	}
	// FAT's own tables take a little of the partition.
	return d.mount("tmpfs", d.ESP, "tmpfs", 0, "mode=0700,size="+strconv.FormatInt(espSize(d.target.size)/100*98, 10))
}

// attach gives d a blank block device.
func (d *Drive) attach(ctx context.Context) (err error) {
	if d.target.isDevice() {
		d.device = d.target.file
		err := d.erase(ctx)
		d.erased = !errors.Is(err, ErrInUse)
		return err
	}
	// The disk will hold the image's private files.
	if d.pending, err = disk.NewPending(d.target.path, 0o600); err != nil {
		return err
	}
	if old := d.target.info; old != nil {
		owner := old.Sys().(*syscall.Stat_t)
		if err := errors.Join(d.pending.Chown(int(owner.Uid), int(owner.Gid)), d.pending.Chmod(old.Mode().Perm())); err != nil {
			return err
		}
	}
	d.target.size &^= 4095
	if err := d.pending.Truncate(d.target.size); err != nil {
		return err
	}
	if d.device, err = disk.AttachLoop(d.pending.File.File, unix.LO_FLAGS_PARTSCAN); err != nil {
		return err
	}
	lock(d.device) // only against udev
	return nil
}

func (d *Drive) mount(source, dir, kind string, flags uintptr, options string) error {
	if err := os.MkdirAll(dir, 0o700); err != nil {
		return err
	}
	if err := unix.Mount(source, dir, kind, flags, options); errors.Is(err, unix.ENODEV) {
		return fmt.Errorf("this machine's kernel has no %s filesystem", kind)
	} else if err != nil {
		return fmt.Errorf("mount %s: %w", source, err)
	}
	d.mounts = append(d.mounts, dir)
	return nil
}

// unmount undoes all but the first few mounts. One that stays busy is detached,
// and reported.
func (d *Drive) unmount(keep int) (err error) {
	for _, dir := range slices.Backward(d.mounts[keep:]) {
		var failure error
		if !soon(func() bool {
			failure = unix.Unmount(dir, 0)
			return !errors.Is(failure, unix.EBUSY)
		}) {
			_ = unix.Unmount(dir, unix.MNT_DETACH)
		}
		if failure != nil {
			err = errors.Join(err, fmt.Errorf("unmount %s: %w", dir, failure))
		}
	}
	d.mounts = d.mounts[:keep]
	return err
}

// Finish makes the disk complete and durable. Nothing in Root may still be open.
func (d *Drive) Finish(ctx context.Context) error {
	if files, _ := filepath.Glob(d.ESP + "/*"); len(files) > 0 {
		mcopy := exec.CommandContext(ctx, "mcopy", slices.Concat([]string{"-s", "-Q", "-i", d.espDevice}, files, []string{"::"})...)
		mcopy.Env = append(os.Environ(), "MTOOLS_SKIP_CHECK=1") // of floppy disks' geometry
		if err := run(ctx, mcopy); err != nil {
			return err
		}
	}
	// Unmounting would not report a write that failed, as on a full disk below a file.
	if err := errors.Join(disk.SyncFS(d.Root), d.unmount(0)); err != nil {
		return err
	}
	for _, name := range []string{d.espDevice, d.rootDevice, d.device.Name()} {
		device, err := os.Open(name)
		if err != nil {
			return err
		}
		if err := errors.Join(device.Sync(), device.Close()); err != nil {
			return err
		}
	}
	if d.pending != nil {
		if err := d.pending.Commit(); err != nil {
			return err
		}
	}
	d.finished = true
	return nil
}

// Close releases the disk.
func (d *Drive) Close() error {
	err := d.unmount(0)
	if d.erased && !d.finished {
		err = errors.Join(err, d.erase(context.Background()))
	}
	if d.pending != nil {
		d.pending.Discard()
		_ = d.device.Close() // which frees the loop device, if there is one
	}
	d.target.close()
	// Only empty directories go, whatever may still be mounted.
	if points, _ := filepath.Glob(d.work + "/*"); d.work != "" {
		for _, dir := range append(points, d.work) {
			_ = os.Remove(dir)
		}
	}
	return err
}
