// Package inode moves ostree's attributes (owner, mode and xattrs) between
// objects and real files. It never follows a symlink at the end of a path.
package inode

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"strings"

	"golang.org/x/sys/unix"

	"github.com/sheaf/sheaf/internal/ostree/object"
)

// ErrSpecial marks a file of a type that ostree has no object for.
var ErrSpecial = errors.New("ostree cannot store devices, FIFOs or sockets")

// Open describes the regular file, directory or symlink at path, without its
// xattrs. Unless it is a symlink, it also opens it.
func Open(path string) (object.Header, *os.File, error) {
	// O_NONBLOCK, or a FIFO would hang the open.
	fd, err := unix.Open(path, unix.O_RDONLY|unix.O_NOFOLLOW|unix.O_NONBLOCK|unix.O_NOCTTY|unix.O_CLOEXEC, 0)
	if errors.Is(err, unix.ELOOP) {
		h, err := symlink(path)
		return h, nil, err
	}
	if err != nil {
		return object.Header{}, nil, err
	}
	var st unix.Stat_t
	err = unix.Fstat(fd, &st)
	h := object.Header{Attrs: attrsOf(&st), Size: st.Size}
	if err == nil && !h.IsRegular() && !h.IsDir() {
		err = ErrSpecial
	}
	if err == nil {
		_, err = unix.FcntlInt(uintptr(fd), unix.F_SETFL, 0) // keeps os.NewFile from trying the poller
	}
	if err != nil {
		return h, nil, errors.Join(err, unix.Close(fd))
	}
	return h, os.NewFile(uintptr(fd), path), nil
}

func attrsOf(st *unix.Stat_t) object.Attrs {
	return object.Attrs{UID: st.Uid, GID: st.Gid, Mode: st.Mode}
}

func symlink(path string) (object.Header, error) {
	var st unix.Stat_t
	if err := unix.Lstat(path, &st); err != nil {
		return object.Header{}, err
	}
	target, err := os.Readlink(path)
	return object.Header{Attrs: attrsOf(&st), Target: target}, err
}

// Xattrs lists, sorted, the extended attributes of what Open returned for path.
// Like ostree, it does not see those whose value is empty.
func Xattrs(path string, f *os.File) (object.Xattrs, error) {
	list := func(buf []byte) (int, error) { return unix.Llistxattr(path, buf) }
	if f != nil {
		list = func(buf []byte) (int, error) { return unix.Flistxattr(int(f.Fd()), buf) }
	}
	names, err := sized(list)
	if err != nil && !errors.Is(err, unix.ENOTSUP) {
		return nil, fmt.Errorf("list xattrs: %w", err)
	}
	var xattrs object.Xattrs
	for name := range strings.FieldsFuncSeq(string(names), func(r rune) bool { return r == 0 }) {
		value, err := Xattr(path, f, name)
		if err != nil {
			return nil, err
		}
		if len(value) > 0 {
			xattrs = append(xattrs, object.Xattr{Name: name, Value: value})
		}
	}
	return xattrs.Sorted(), nil
}

// Xattr reads one extended attribute of what Open returned for path.
func Xattr(path string, f *os.File, name string) ([]byte, error) {
	value, err := sized(func(buf []byte) (int, error) {
		if f == nil {
			return unix.Lgetxattr(path, name, buf)
		}
		return unix.Fgetxattr(int(f.Fd()), name, buf)
	})
	if err != nil {
		return nil, fmt.Errorf("read xattr %q: %w", name, err)
	}
	return value, nil
}

// sized makes a call that fills a buffer, first with one that nearly always suffices.
func sized(call func([]byte) (int, error)) ([]byte, error) {
	const usual, most = 256, 64 << 10
	buf := make([]byte, usual)
	n, err := call(buf)
	if errors.Is(err, unix.ERANGE) {
		buf = make([]byte, most)
		n, err = call(buf)
	}
	return buf[:max(n, 0)], err
}

// epoch is the time that ostree gives every file.
var epoch = []unix.Timespec{{}, {}}

// Apply gives a new file or directory all of a, and the fixed mtime.
func Apply(f *os.File, a object.Attrs) error {
	// First, because it clears setuid bits and capabilities.
	if err := unix.Fchown(int(f.Fd()), int(a.UID), int(a.GID)); err != nil {
		return ownerError(a, err)
	}
	return ApplyUnowned(f, a)
}

// ApplyUnowned is Apply without the owner.
func ApplyUnowned(f *os.File, a object.Attrs) error {
	fd := int(f.Fd())
	// Before the mode, which may take away the write permission that this needs.
	for _, x := range a.Xattrs {
		if err := unix.Fsetxattr(fd, x.Name, x.Value, 0); err != nil {
			return fmt.Errorf("set xattr %q: %w", x.Name, err)
		}
	}
	if err := unix.Fchmod(fd, a.Perm()); err != nil {
		return fmt.Errorf("set mode: %w", err)
	}
	return touch(f.Name())
}

// ApplyToSymlink gives a new symlink the fixed mtime and, unless a is nil, its
// owner and xattrs.
func ApplyToSymlink(path string, a *object.Attrs) error {
	if a == nil {
		return touch(path)
	}
	if err := unix.Lchown(path, int(a.UID), int(a.GID)); err != nil {
		return ownerError(*a, err)
	}
	for _, x := range a.Xattrs {
		if err := unix.Lsetxattr(path, x.Name, x.Value, 0); err != nil {
			return fmt.Errorf("set xattr %q: %w", x.Name, err)
		}
	}
	return touch(path)
}

func touch(path string) error {
	if err := unix.UtimesNanoAt(unix.AT_FDCWD, path, epoch, unix.AT_SYMLINK_NOFOLLOW); err != nil {
		return fmt.Errorf("set mtime: %w", err)
	}
	return nil
}

func ownerError(a object.Attrs, err error) error {
	if errors.Is(err, fs.ErrPermission) {
		err = fmt.Errorf("%w; without root, use a bare-user repository and check out with -U", err)
	}
	return fmt.Errorf("set owner %d:%d: %w", a.UID, a.GID, err)
}
