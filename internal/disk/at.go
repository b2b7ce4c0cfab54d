package disk

import (
	"os"
	"time"

	"golang.org/x/sys/unix"
)

// Handle is an open directory in which files are made by bare name. Its methods
// follow no symbolic link, and work however long the directory's own path is.
type Handle struct {
	fd   int
	path string // for messages and faults
}

// OpenHandle opens the directory at path.
func OpenHandle(path string) (*Handle, error) { return openHandle(unix.AT_FDCWD, path, path) }

// Sub opens a subdirectory.
func (h *Handle) Sub(name string) (*Handle, error) { return openHandle(h.fd, name, h.join(name)) }

func openHandle(at int, name, path string) (*Handle, error) {
	fd, err := unix.Openat(at, name, unix.O_RDONLY|unix.O_DIRECTORY|unix.O_NOFOLLOW|unix.O_CLOEXEC, 0)
	if err != nil {
		return nil, pathError("open", path, err)
	}
	return &Handle{fd, path}, nil
}

// Close releases the directory.
func (h *Handle) Close() error { return unix.Close(h.fd) }

func (h *Handle) join(name string) string { return h.path + "/" + name }

// Path returns a short path to name that is valid while h is open.
func (h *Handle) Path(name string) string { return procPath(uintptr(h.fd)) + "/" + name }

func (h *Handle) change(op Op, name string, do func() error) error {
	path := h.join(name)
	if err := fault(op, path); err != nil {
		return err
	}
	return pathError(string(op), path, do())
}

// Create makes a private file that must not exist yet.
func (h *Handle) Create(name string) (f *File, err error) {
	err = h.change(OpCreate, name, func() error {
		fd, err := unix.Openat(h.fd, name, unix.O_WRONLY|unix.O_CREAT|unix.O_EXCL|unix.O_CLOEXEC, 0o600)
		if err == nil {
			f = &File{os.NewFile(uintptr(fd), h.join(name))}
		}
		return err
	})
	return f, err
}

// Mkdir makes a private directory.
func (h *Handle) Mkdir(name string) error {
	return h.change(OpMkdir, name, func() error { return unix.Mkdirat(h.fd, name, 0o700) })
}

// Mknod makes a device or FIFO with the st_mode given.
func (h *Handle) Mknod(name string, mode, major, minor uint32) error {
	return h.change(OpCreate, name, func() error { return unix.Mknodat(h.fd, name, mode, int(unix.Mkdev(major, minor))) })
}

// Symlink makes a symbolic link.
func (h *Handle) Symlink(target, name string) error {
	return h.change(OpLink, name, func() error { return unix.Symlinkat(target, h.fd, name) })
}

// Link gives the file at path below root the name given. The caller vouches
// that no directory on that path is a symbolic link.
func (h *Handle) Link(root *Handle, path, name string) error {
	return h.change(OpLink, name, func() error { return unix.Linkat(root.fd, path, h.fd, name, 0) })
}

// SetOwner changes the owner, which clears setuid bits and file capabilities.
func (h *Handle) SetOwner(name string, uid, gid uint32) error {
	return pathError("chown", h.join(name), unix.Fchownat(h.fd, name, int(uid), int(gid), unix.AT_SYMLINK_NOFOLLOW))
}

// SetPerm changes the permission bits. The caller vouches that the file is no
// symbolic link, which has none.
func (h *Handle) SetPerm(name string, perm uint32) error {
	return pathError("chmod", h.join(name), unix.Fchmodat(h.fd, name, perm, 0))
}

// SetXattr sets an extended attribute.
func (h *Handle) SetXattr(name, attr, value string) error {
	return pathError("set xattr "+attr+" of", h.join(name), unix.Lsetxattr(h.Path(name), attr, []byte(value), 0))
}

// SetTime sets the times of last modification and access.
func (h *Handle) SetTime(name string, t time.Time) error {
	spec := unix.Timespec{Sec: t.Unix(), Nsec: int64(t.Nanosecond())}
	return pathError("set time of", h.join(name), unix.UtimesNanoAt(h.fd, name, []unix.Timespec{spec, spec}, unix.AT_SYMLINK_NOFOLLOW))
}
