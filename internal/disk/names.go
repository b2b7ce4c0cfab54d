package disk

import (
	"crypto/rand"
	"errors"
	"io/fs"
	"os"
	"path/filepath"

	"golang.org/x/sys/unix"
)

// tempPrefix starts the name of everything that is not in its final place yet.
const tempPrefix = ".sheaf-tmp-"

// TempName returns an unused name in the same directory as path.
func TempName(path string) string {
	return filepath.Join(filepath.Dir(path), tempPrefix+rand.Text()[:12])
}

// IsTemp reports whether a file name came from TempName. Whoever holds a
// directory exclusively may remove such leftovers of a crash.
func IsTemp(name string) bool {
	ok, _ := filepath.Match(tempPrefix+"*", filepath.Base(name))
	return ok
}

// Mkdir makes a directory that must not exist yet.
func Mkdir(path string, perm fs.FileMode) error {
	if err := fault(OpMkdir, path); err != nil {
		return err
	}
	return os.Mkdir(path, perm)
}

// MkdirAll makes a directory and its missing parents.
func MkdirAll(path string, perm fs.FileMode) error {
	if info, err := os.Stat(path); err == nil && info.IsDir() {
		return nil
	}
	if err := fault(OpMkdir, path); err != nil {
		return err
	}
	return os.MkdirAll(path, perm)
}

// Rename moves from to to, replacing what is there. It is atomic, and durable
// once the directory is synced.
func Rename(from, to string) error { return rename(from, to, 0) }

// RenameNew is Rename, but fails with fs.ErrExist if to exists.
func RenameNew(from, to string) error {
	err := rename(from, to, unix.RENAME_NOREPLACE)
	if !errors.Is(err, unix.EINVAL) {
		return err
	}
	// The filesystem knows no flags.
	if _, err := os.Lstat(to); err == nil {
		return pathError("rename", to, unix.EEXIST)
	}
	return Rename(from, to)
}

// Exchange swaps two existing names atomically.
func Exchange(a, b string) error { return rename(a, b, unix.RENAME_EXCHANGE) }

func rename(from, to string, flags uint) error {
	if err := fault(OpRename, to); err != nil {
		return err
	}
	return pathError("rename", to, unix.Renameat2(unix.AT_FDCWD, from, unix.AT_FDCWD, to, flags))
}

// Link makes a hardlink.
func Link(target, path string) error {
	if err := fault(OpLink, path); err != nil {
		return err
	}
	return os.Link(target, path)
}

// Symlink makes a symbolic link that must not exist yet.
func Symlink(target, path string) error {
	if err := fault(OpLink, path); err != nil {
		return err
	}
	return os.Symlink(target, path)
}

// ReplaceSymlink points path at target atomically, whether or not it exists.
func ReplaceSymlink(target, path string) error {
	err := Symlink(target, path)
	if !errors.Is(err, fs.ErrExist) {
		return err
	}
	if current, err := os.Readlink(path); err == nil && current == target {
		return nil
	}
	temp := TempName(path)
	if err := Symlink(target, temp); err != nil {
		return err
	}
	if err := Rename(temp, path); err != nil {
		_ = os.Remove(temp)
		return err
	}
	return nil
}

// Remove deletes a file or an empty directory. One that is gone is no error.
func Remove(path string) error {
	if err := fault(OpRemove, path); err != nil {
		return err
	}
	if err := os.Remove(path); !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	return nil
}

// RemoveAll deletes a tree, without following symbolic links.
func RemoveAll(path string) error {
	if err := fault(OpRemove, path); err != nil {
		return err
	}
	return os.RemoveAll(path)
}

// SyncDir makes the names in a directory durable.
func SyncDir(dir string) error {
	return syncOpen(dir, func(f *os.File) error {
		if err := f.Sync(); err != nil {
			return err
		}
		// An XFS that has shut down drops a directory's changes, and then says that
		// it has synced them. It does admit its state to stat.
		_, err := f.Stat()
		return err
	})
}

// SyncFS makes everything on dir's filesystem durable.
func SyncFS(dir string) error { return syncOpen(dir, syncFS) }

func syncFS(dir *os.File) error {
	if err := unix.Syncfs(int(dir.Fd())); err != nil || !isFAT(dir) {
		return pathError("syncfs", dir.Name(), err)
	}
	// On FAT, syncfs leaves the writes in the disk's own cache. fsync flushes that cache.
	return dir.Sync()
}

func syncOpen(dir string, sync func(*os.File) error) error {
	f, err := Open(dir)
	if err != nil {
		return err
	}
	defer f.Close()
	if err := fault(OpSync, dir); err != nil {
		return err
	}
	return sync(f)
}

// Barrier is a SyncFS that is opened before the writes that it covers. The
// kernel reports to syncfs only those write-back errors that happen after its
// descriptor was opened or that nobody has seen, so a long job needs one.
type Barrier struct{ dir *os.File }

// NewBarrier starts watching dir's filesystem.
func NewBarrier(dir string) (*Barrier, error) {
	f, err := Open(dir)
	if err != nil {
		return nil, err
	}
	return &Barrier{f}, nil
}

// Sync makes everything on the filesystem durable.
func (b *Barrier) Sync() error {
	if err := fault(OpSync, b.dir.Name()); err != nil {
		return err
	}
	return syncFS(b.dir)
}

// Close releases the barrier without syncing.
func (b *Barrier) Close() error { return b.dir.Close() }
