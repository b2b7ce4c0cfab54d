package disk

import (
	"errors"
	"os"
	"unsafe"

	"golang.org/x/sys/unix"
)

// ErrNoVerity says that a filesystem has no fs-verity, or a file has not had
// it enabled.
var ErrNoVerity = errors.New("no fs-verity")

// EnableVerity seals a file with fs-verity, with 4096-byte blocks and no salt.
// The algorithm is the kernel's number for it. Nobody may have the file open
// for writing. A file that is sealed already is no error.
func EnableVerity(path string, algorithm uint32) error {
	if err := fault(OpWrite, path); err != nil {
		return err
	}
	f, err := Open(path)
	if err != nil {
		return err
	}
	defer f.Close()
	arg := unix.FsverityEnableArg{Version: 1, Hash_algorithm: algorithm, Block_size: 4096}
	for {
		_, _, errno := unix.Syscall(unix.SYS_IOCTL, f.Fd(), unix.FS_IOC_ENABLE_VERITY, uintptr(unsafe.Pointer(&arg)))
		switch errno {
		case 0, unix.EEXIST:
			return nil
		case unix.EINTR:
		case unix.ENOTTY, unix.EOPNOTSUPP, unix.ENOPKG, unix.EINVAL, unix.ENOSYS:
			return pathError("enable fs-verity on", path, ErrNoVerity)
		default:
			return pathError("enable fs-verity on", path, errno)
		}
	}
}

// MeasureVerity returns the digest that the kernel enforces for f.
func MeasureVerity(f *os.File) ([]byte, error) {
	arg := struct {
		unix.FsverityDigest
		sum [64]byte
	}{FsverityDigest: unix.FsverityDigest{Size: 64}}
	_, _, errno := unix.Syscall(unix.SYS_IOCTL, f.Fd(), unix.FS_IOC_MEASURE_VERITY, uintptr(unsafe.Pointer(&arg)))
	switch errno {
	case 0:
		return arg.sum[:arg.Size], nil
	case unix.ENODATA, unix.ENOTTY, unix.EOPNOTSUPP, unix.ENOSYS:
		return nil, pathError("measure", f.Name(), ErrNoVerity)
	default:
		return nil, pathError("measure", f.Name(), errno)
	}
}
