package disk

import (
	"errors"
	"fmt"
	"io"
	"os"

	"golang.org/x/sys/unix"
)

// ErrNoReflink says that two files cannot share extents: their filesystem has
// no reflinks, or they are on different ones.
var ErrNoReflink = errors.New("no reflinks")

// Clone makes f share all of src's extents.
func (f *File) Clone(src *os.File) error {
	if err := fault(OpClone, f.Name()); err != nil {
		return err
	}
	return cloneError(f, unix.IoctlFileClone(int(f.Fd()), int(src.Fd())))
}

// CloneRange makes f at off share length bytes of src at srcOff. All three
// must be multiples of the filesystem's block size, unless src ends there.
func (f *File) CloneRange(off int64, src *os.File, srcOff, length int64) error {
	if err := fault(OpClone, f.Name()); err != nil {
		return err
	}
	return cloneError(f, unix.IoctlFileCloneRange(int(f.Fd()), &unix.FileCloneRange{
		Src_fd: int64(src.Fd()), Src_offset: uint64(srcOff), Src_length: uint64(length), Dest_offset: uint64(off),
	}))
}

func cloneError(f *File, err error) error {
	switch {
	case errors.Is(err, unix.EXDEV):
		return fmt.Errorf("%w between different filesystems", ErrNoReflink)
	case errors.Is(err, unix.EOPNOTSUPP), errors.Is(err, unix.ENOTTY), errors.Is(err, unix.EINVAL), errors.Is(err, unix.ENOSYS):
		return fmt.Errorf("%w on this filesystem", ErrNoReflink)
	}
	return pathError("reflink", f.Name(), err)
}

// CloneOrCopy fills the empty file f with src's content, by reflink if it can
// and else by a copy that keeps holes and is spent on guard. It moves the offsets
// of both files.
func (f *File) CloneOrCopy(src *os.File, guard *Guard) (cloned bool, err error) {
	if err := f.Clone(src); !errors.Is(err, ErrNoReflink) {
		return err == nil, err
	}
	return false, f.copySparse(src, guard)
}

func (f *File) copySparse(src *os.File, guard *Guard) error {
	size, err := src.Seek(0, io.SeekEnd)
	if err != nil {
		return err
	}
	var off int64
	for off < size {
		start, err := src.Seek(off, unix.SEEK_DATA)
		if errors.Is(err, unix.ENXIO) {
			return f.Truncate(size)
		}
		if err != nil {
			return err
		}
		if off, err = src.Seek(start, unix.SEEK_HOLE); err != nil {
			return err
		}
		if _, err := src.Seek(start, io.SeekStart); err != nil {
			return err
		}
		if _, err := f.Seek(start, io.SeekStart); err != nil {
			return err
		}
		if err := guard.Spend(off - start); err != nil {
			return err
		}
		if _, err := io.CopyN(f, src, off-start); err != nil {
			return err
		}
	}
	return nil
}

// ProbeReflink tries a reflink from a file in srcDir to one in dstDir. It
// returns nil, an error that wraps ErrNoReflink, or whatever kept it from trying.
func ProbeReflink(srcDir, dstDir string) error {
	src, err := Scratch(srcDir)
	if err != nil {
		return err
	}
	defer src.Close()
	dst, err := Scratch(dstDir)
	if err != nil {
		return err
	}
	defer dst.Close()
	if _, err := src.Write(make([]byte, 4096)); err != nil {
		return err
	}
	return dst.Clone(src.File)
}
