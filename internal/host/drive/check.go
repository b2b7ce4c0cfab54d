package drive

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"strings"

	"golang.org/x/sys/unix"

	"github.com/sheaf/sheaf/internal/disk"
	"github.com/sheaf/sheaf/internal/format/superblock"
	"github.com/sheaf/sheaf/internal/progress"
)

// Why a disk is refused.
var (
	// ErrNotBlank is the only one that Options.Wipe overrides.
	ErrNotBlank  = errors.New("it is not blank")
	ErrInUse     = errors.New("it is in use")
	ErrFixedSize = errors.New("a device has its own size")
)

// signatureSpan is how far from either end of a device a partition table,
// filesystem, RAID, LVM or LUKS header may be.
const signatureSpan = 8 * mib

// target is a disk that has passed the checks. It is locked if it exists.
type target struct {
	path string
	file *os.File // nil if there is none yet
	info fs.FileInfo
	size int64
}

func (t *target) isDevice() bool { return t.file != nil && !t.info.Mode().IsRegular() }

func (t *target) close() {
	if t.file != nil {
		_ = t.file.Close() // what was written through it has been synced
	}
}

// Check finds the reasons why Create would refuse, and changes nothing.
func Check(opts Options) error {
	t, err := openTarget(opts)
	if err == nil {
		t.close()
	}
	return err
}

func openTarget(opts Options) (*target, error) {
	if os.Geteuid() != 0 {
		return nil, errors.New("only root can install to a disk")
	}
	if err := checkTools(opts.Filesystem); err != nil {
		return nil, err
	}
	t := &target{path: opts.Path, size: opts.Size}
	err := t.open(opts.Wipe)
	if t.size == 0 {
		t.size = DefaultSize
	}
	if err == nil && t.size < minSize {
		err = fmt.Errorf("%s is too small for a host, which takes at least %s", progress.Bytes(t.size), progress.Bytes(minSize))
	}
	if err != nil {
		t.close()
		return nil, err
	}
	return t, nil
}

func (t *target) open(wipe bool) (err error) {
	if _, err := os.Lstat(t.path); errors.Is(err, fs.ErrNotExist) {
		return checkNewFile(t.path)
	}
	if t.path, err = realPath(t.path); err != nil {
		return err
	}
	if t.info, err = os.Stat(t.path); err != nil {
		return err
	}
	if !t.info.Mode().IsRegular() && t.info.Mode().Type() != fs.ModeDevice {
		return errors.New("it is neither a block device nor a regular file")
	}
	if t.file, err = os.OpenFile(t.path, os.O_RDWR, 0); err != nil {
		return err
	}
	size, err := t.file.Seek(0, io.SeekEnd)
	if err != nil {
		return err
	}
	if t.isDevice() {
		if err := t.checkDevice(size); err != nil {
			return err
		}
	}
	if t.size == 0 {
		t.size = size
	}
	if err := t.checkIdle(); err != nil || wipe {
		return err
	}
	return t.checkBlank(size)
}

func realPath(path string) (string, error) {
	path, err := filepath.Abs(path)
	if err != nil {
		return "", err
	}
	return filepath.EvalSymlinks(path)
}

// checkNewFile keeps a mistyped device from becoming a file in /dev.
func checkNewFile(path string) error {
	dir, err := realPath(filepath.Dir(path))
	if err == nil && strings.HasPrefix(dir+"/", "/dev/") && !strings.HasPrefix(dir+"/", "/dev/shm/") {
		return errors.New("there is no such device")
	}
	return err
}

func (t *target) checkDevice(size int64) error {
	sysfs, err := sysfsDir(t.file)
	switch {
	case err != nil:
		return err
	case disk.Exists(sysfs + "/partition"):
		return errors.New("it is a partition, and not a whole disk")
	case size == 0:
		return errors.New("it has no medium")
	case t.size != 0 && t.size != size:
		return ErrFixedSize
	}
	return nil
}

func sysfsDir(device *os.File) (string, error) {
	var st unix.Stat_t
	err := unix.Fstat(int(device.Fd()), &st)
	return fmt.Sprintf("/sys/dev/block/%d:%d", unix.Major(st.Rdev), unix.Minor(st.Rdev)), err
}

// checkIdle leaves the disk locked, which also keeps udev from reading it half made.
func (t *target) checkIdle() error {
	loops, _ := filepath.Glob("/sys/block/loop*/loop/backing_file")
	for _, loop := range loops {
		if backing, err := os.ReadFile(loop); err == nil && disk.SameFile(strings.TrimSuffix(string(backing), "\n"), t.path) {
			return fmt.Errorf("%w by /dev/%s", ErrInUse, strings.Split(loop, "/")[3])
		}
	}
	if t.isDevice() {
		claim, err := os.OpenFile(t.path, os.O_RDONLY|os.O_EXCL, 0)
		if errors.Is(err, unix.EBUSY) {
			return fmt.Errorf("%w: it or a partition of it is mounted, or is swap, LVM, LUKS or RAID", ErrInUse)
		} else if err != nil {
			return err
		}
		_ = claim.Close()
	}
	// QEMU locks bytes of its disks.
	ranges := unix.Flock_t{Type: unix.F_WRLCK}
	if unix.FcntlFlock(t.file.Fd(), unix.F_OFD_GETLK, &ranges) == nil && ranges.Type != unix.F_UNLCK || !lock(t.file) {
		return fmt.Errorf("%w: another program, such as a virtual machine, has locked it", ErrInUse)
	}
	return nil
}

// lock tries for a moment, since udev holds the lock while it looks at a disk.
func lock(f *os.File) bool {
	return soon(func() bool { return unix.Flock(int(f.Fd()), unix.LOCK_EX|unix.LOCK_NB) == nil })
}

// checkBlank reads all of a file, and both ends of a device.
func (t *target) checkBlank(size int64) error {
	piece := make([]byte, mib)
	for at := int64(0); at < size; at += mib {
		if t.isDevice() && at >= signatureSpan {
			at = max(at, size-signatureSpan)
		} else if data, err := t.file.Seek(at, unix.SEEK_DATA); errors.Is(err, unix.ENXIO) {
			return nil
		} else if err == nil {
			at = data
		}
		n, err := t.file.ReadAt(piece, at)
		if err != nil && !errors.Is(err, io.EOF) {
			return err
		}
		if bytes.Count(piece[:n], []byte{0}) != n {
			return fmt.Errorf("%w: it holds %s", ErrNotBlank, t.describe())
		}
	}
	return nil
}

func (t *target) describe() string {
	if id, err := superblock.Identify(t.file); err == nil {
		return "a filesystem of type " + id.Type
	}
	var mark [2]byte
	if _, err := t.file.ReadAt(mark[:], 510); err == nil && string(mark[:]) == "\x55\xaa" {
		return "a partition table"
	}
	return "data"
}
