// Package cfsmount owns the kernel's side of composefs: mounting an image over
// its objects, and knowing whether one is mounted. sheaf-init uses it too, so
// it knows nothing of stores.
package cfsmount

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"os"
	"strconv"

	"golang.org/x/sys/unix"

	"github.com/sheaf/sheaf/internal/disk"
	"github.com/sheaf/sheaf/internal/format/fsverity"
)

var (
	// ErrWrongImage says that an image's file does not have the digest asked for.
	ErrWrongImage = errors.New("the composefs image does not match its digest")
	// ErrOldKernel says that overlayfs cannot enforce fs-verity.
	ErrOldKernel = errors.New("overlayfs enforces fs-verity only from Linux 6.6")
)

// sourcePrefix and the digest are the source of a mount, as for composefs-rs.
const sourcePrefix = "composefs:"

// Image is a composefs image to be mounted.
type Image struct {
	Path    string
	Digest  fsverity.Digest
	Objects string // the directory that its files redirect into
	// Verity makes the kernel check every byte that is read, of the image and of
	// its objects. Without it the image alone is checked, once.
	Verity bool
	// Trusted lets the image's setuid programs and devices work.
	Trusted bool
}

// Mount mounts the image on dir, read-only. Nothing else stays mounted, and
// everything is released when the mount goes.
func (img Image) Mount(dir string) error {
	var paths [2]*os.File
	for i, path := range []string{dir, img.Objects} {
		f, err := os.OpenFile(path, unix.O_PATH|unix.O_DIRECTORY, 0)
		if err != nil {
			return err
		}
		defer f.Close()
		paths[i] = f
	}
	target, objects := paths[0], paths[1]
	metadata, err := img.mountEROFS()
	if err != nil {
		return err
	}
	defer metadata.Close()
	// Before Linux 6.15, a layer must be attached somewhere while its overlay is made.
	if err := attach(metadata, target); err != nil {
		return err
	}
	overlay, err := img.mountOverlay(metadata, objects)
	detached := unix.Unmount(fdPath(metadata), unix.MNT_DETACH)
	if err != nil {
		return err
	}
	defer overlay.Close()
	if detached != nil {
		return fmt.Errorf("detach EROFS from %s: %w", dir, detached)
	}
	return attach(overlay, target)
}

func (img Image) mountEROFS() (*os.File, error) {
	f, err := disk.Open(img.Path)
	if err != nil {
		return nil, err
	}
	defer f.Close()
	if err := img.verify(f); err != nil {
		return nil, err
	}
	loop, err := hold(f)
	if err != nil {
		return nil, err
	}
	defer loop.Close()
	return newMount("erofs", unix.MOUNT_ATTR_NOSUID|unix.MOUNT_ATTR_NODEV, option{"source", loop.Name()})
}

func (img Image) verify(f *os.File) error {
	measured, err := disk.MeasureVerity(f)
	if errors.Is(err, disk.ErrNoVerity) && !img.Verity {
		hash := fsverity.New(img.Digest.Algorithm())
		_, err = io.Copy(hash, f)
		measured = hash.Finish().Bytes()
	}
	if err == nil && !bytes.Equal(measured, img.Digest.Bytes()) {
		return fmt.Errorf("%w %.12s", ErrWrongImage, img.Digest)
	}
	return err
}

func (img Image) mountOverlay(metadata, objects *os.File) (*os.File, error) {
	attrs := unix.MOUNT_ATTR_NOSUID | unix.MOUNT_ATTR_NODEV
	if img.Trusted {
		attrs = 0
	}
	try := func(separator string, more ...option) (*os.File, error) {
		return newMount("overlay", attrs, append(more,
			option{"source", sourcePrefix + img.Digest.String()}, option{"metacopy", "on"}, option{"redirect_dir", "on"},
			option{"lowerdir", fdPath(metadata) + separator + fdPath(objects)})...)
	}
	// Two colons make the objects a layer of data only, which Linux has from 6.5.
	if img.Verity {
		overlay, err := try("::", option{"verity", "require"})
		if errors.Is(err, unix.EINVAL) {
			err = fmt.Errorf("%w: %w", err, ErrOldKernel)
		}
		return overlay, err
	}
	if overlay, err := try("::"); !errors.Is(err, unix.EINVAL) {
		return overlay, err
	}
	return try(":")
}

type option struct{ key, value string }

// newMount makes a read-only mount that is attached nowhere yet.
func newMount(kind string, attrs int, options ...option) (*os.File, error) {
	context, err := unix.Fsopen(kind, unix.FSOPEN_CLOEXEC)
	if errors.Is(err, unix.ENODEV) {
		return nil, fmt.Errorf("the kernel has no %s filesystem", kind)
	} else if err != nil {
		return nil, fmt.Errorf("mount %s: %w", kind, err)
	}
	defer func() { _ = unix.Close(context) }()
	err = unix.FsconfigSetFlag(context, "ro")
	for _, o := range options {
		if err == nil {
			err = unix.FsconfigSetString(context, o.key, o.value)
		}
	}
	if err == nil {
		err = unix.FsconfigCreate(context)
	}
	var fd int
	if err == nil {
		fd, err = unix.Fsmount(context, unix.FSMOUNT_CLOEXEC, attrs|unix.MOUNT_ATTR_RDONLY)
	}
	if err != nil {
		return nil, fmt.Errorf("mount %s: %w", kind, err)
	}
	return os.NewFile(uintptr(fd), kind), nil
}

func attach(mount, dir *os.File) error {
	if err := unix.MoveMount(int(mount.Fd()), "", int(dir.Fd()), "", unix.MOVE_MOUNT_F_EMPTY_PATH|unix.MOVE_MOUNT_T_EMPTY_PATH); err != nil {
		return fmt.Errorf("attach %s to %s: %w", mount.Name(), dir.Name(), err)
	}
	return nil
}

// fdPath names an open file without the commas and colons that its path may have.
func fdPath(f *os.File) string { return "/proc/self/fd/" + strconv.Itoa(int(f.Fd())) }
