package disk

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strconv"

	"golang.org/x/sys/unix"
)

// Pending is a file that appears at its path whole or not at all. Until Commit
// it has no name, where the filesystem allows, so even kill -9 leaves nothing.
//
//	out, err := disk.NewPending(path, 0o644)
//	...
//	defer out.Discard()
//	...
//	return out.Commit()
type Pending struct {
	*File
	path string
	temp string // its name for now, if it has one
}

// NewPending starts a file that Commit will put at path.
func NewPending(path string, perm fs.FileMode) (*Pending, error) {
	if info, err := os.Stat(path); err == nil && !info.Mode().IsRegular() {
		return nil, fmt.Errorf("create %s: it exists and is not a regular file", path)
	}
	if err := fault(OpCreate, path); err != nil {
		return nil, err
	}
	fd, err := unix.Open(filepath.Dir(path), unix.O_RDWR|unix.O_TMPFILE|unix.O_CLOEXEC, uint32(perm.Perm()))
	if err == nil {
		// Naming it later takes /proc, which a chroot may lack.
		if unix.Access(procPath(uintptr(fd)), unix.F_OK) == nil {
			return &Pending{File: &File{os.NewFile(uintptr(fd), path)}, path: path}, nil
		}
		_ = unix.Close(fd)
	} else if !lacksTmpfile(err) {
		return nil, pathError("create", path, err)
	}
	temp := TempName(path)
	f, err := Create(temp, perm)
	if err != nil {
		return nil, err
	}
	return &Pending{File: f, path: path, temp: temp}, nil
}

func procPath(fd uintptr) string { return "/proc/self/fd/" + strconv.Itoa(int(fd)) }

// Commit makes the file durable, puts it in place atomically, and closes it.
func (p *Pending) Commit() error {
	defer p.Discard()
	if err := p.Sync(); err != nil {
		return err
	}
	if err := p.place(); err != nil {
		return err
	}
	return errors.Join(p.Close(), SyncDir(filepath.Dir(p.path)))
}

func (p *Pending) place() error {
	if p.temp == "" {
		err := p.link(p.path)
		if !errors.Is(err, fs.ErrExist) {
			return err
		}
		temp := TempName(p.path)
		if err := p.link(temp); err != nil {
			return err
		}
		p.temp = temp
	}
	if err := Rename(p.temp, p.path); err != nil {
		return err
	}
	p.temp = ""
	return nil
}

func (p *Pending) link(path string) error {
	if err := fault(OpLink, path); err != nil {
		return err
	}
	return pathError("link", path, unix.Linkat(unix.AT_FDCWD, procPath(p.Fd()), unix.AT_FDCWD, path, unix.AT_SYMLINK_FOLLOW))
}

// Discard drops the file unless it was committed.
func (p *Pending) Discard() {
	_ = p.Close()
	if p.temp != "" {
		_ = os.Remove(p.temp)
		p.temp = ""
	}
}

// WriteFile replaces the file at path atomically and durably.
func WriteFile(path string, data []byte, perm fs.FileMode) error {
	p, err := NewPending(path, perm)
	if err != nil {
		return err
	}
	defer p.Discard()
	if _, err := p.Write(data); err != nil {
		return err
	}
	return p.Commit()
}

// WriteNew writes a file that must not exist yet, and does not sync it. It is
// for staged files that a SyncFS will cover.
func WriteNew(path string, data []byte, perm fs.FileMode) error {
	f, err := Create(path, perm)
	if err != nil {
		return err
	}
	_, err = f.Write(data)
	if err = errors.Join(err, f.Close()); err != nil {
		_ = os.Remove(path)
	}
	return err
}
