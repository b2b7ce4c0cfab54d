package disk

import (
	"errors"
	"io"
	"io/fs"
	"os"

	"golang.org/x/sys/unix"
)

// File is an open file whose writes and syncs can be made to fail.
type File struct {
	*os.File
}

// OpenFile opens a file for writing, as os.OpenFile does.
func OpenFile(path string, flag int, perm fs.FileMode) (*File, error) {
	if err := fault(OpCreate, path); err != nil {
		return nil, err
	}
	f, err := openUnpolled(path, flag, perm)
	if err != nil {
		return nil, err
	}
	return &File{f}, nil
}

// Create makes a file that must not exist yet.
func Create(path string, perm fs.FileMode) (*File, error) {
	return OpenFile(path, os.O_RDWR|os.O_CREATE|os.O_EXCL, perm)
}

// Open opens a regular file for reading. It spares the five system calls with
// which os.Open tries the poller, which add up over an image's files.
func Open(path string) (*os.File, error) {
	return openUnpolled(path, os.O_RDONLY, 0)
}

func openUnpolled(path string, flag int, perm fs.FileMode) (*os.File, error) {
	for {
		fd, err := unix.Open(path, flag|unix.O_CLOEXEC, uint32(perm.Perm()))
		if errors.Is(err, unix.EINTR) {
			continue
		}
		if err != nil {
			return nil, pathError("open", path, err)
		}
		return os.NewFile(uintptr(fd), path), nil
	}
}

// Scratch returns a nameless file on dir's filesystem. Its space is freed when
// it is closed or the process dies.
func Scratch(dir string) (*File, error) {
	f, err := OpenFile(dir, os.O_RDWR|unix.O_TMPFILE, 0o600)
	if !lacksTmpfile(err) {
		return f, err
	}
	named, err := os.CreateTemp(dir, tempPrefix)
	if err != nil {
		return nil, err
	}
	if err := os.Remove(named.Name()); err != nil {
		return nil, errors.Join(err, named.Close())
	}
	return &File{named}, nil
}

// lacksTmpfile reports whether err says that the filesystem has no O_TMPFILE,
// as on FAT and NFS.
func lacksTmpfile(err error) bool {
	return errors.Is(err, unix.EOPNOTSUPP) || errors.Is(err, unix.EISDIR)
}

func (f *File) Write(p []byte) (int, error) {
	if err := fault(OpWrite, f.Name()); err != nil {
		return 0, err
	}
	return f.File.Write(p)
}

// WriteString writes s at the file's offset.
func (f *File) WriteString(s string) (int, error) { return f.Write([]byte(s)) }

// WriteAt writes p at off.
func (f *File) WriteAt(p []byte, off int64) (int, error) {
	if err := fault(OpWrite, f.Name()); err != nil {
		return 0, err
	}
	return f.File.WriteAt(p, off)
}

// ReadFrom appends r, inside the kernel where it can.
func (f *File) ReadFrom(r io.Reader) (int64, error) {
	if err := fault(OpWrite, f.Name()); err != nil {
		return 0, err
	}
	return f.File.ReadFrom(r)
}

// Truncate sets the file's size.
func (f *File) Truncate(size int64) error {
	if err := fault(OpWrite, f.Name()); err != nil {
		return err
	}
	return f.File.Truncate(size)
}

// Allocate reserves real blocks for the first size bytes.
func (f *File) Allocate(size int64) error {
	if err := fault(OpWrite, f.Name()); err != nil {
		return err
	}
	return pathError("allocate", f.Name(), unix.Fallocate(int(f.Fd()), 0, 0, size))
}

// Sync makes the file's content durable.
func (f *File) Sync() error {
	if err := fault(OpSync, f.Name()); err != nil {
		return err
	}
	return f.File.Sync()
}

// StartWriteback begins writing the file out without waiting, so that a later
// sync finds little to do. It promises nothing, so it cannot fail.
func (f *File) StartWriteback() {
	_ = unix.SyncFileRange(int(f.Fd()), 0, 0, unix.SYNC_FILE_RANGE_WRITE)
}
