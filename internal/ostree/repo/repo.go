// Package repo owns an ostree repository on disk, in the modes bare, bare-user
// and archive: its objects, refs, remotes and summary, its lock, prune and fsck.
//
// Every object is checked against its name as it is read. Every write goes
// through a Txn, in ostree's order: stage, sync the filesystem, move the objects
// into place with commits last, sync again, and only then move the refs. So an
// object that is in place is whole, and a ref never leads to one that is not.
package repo

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path"
	"path/filepath"
	"runtime"
	"syscall"

	"github.com/sheaf/sheaf/internal/disk"
	"github.com/sheaf/sheaf/internal/ostree/keyfile"
	"github.com/sheaf/sheaf/internal/progress"
)

// Mode is how a repository stores content objects.
type Mode string

const (
	// Bare stores real files with their real owners, modes and xattrs.
	Bare Mode = "bare"
	// BareUser stores real files, and their attributes in one xattr. It needs no root.
	BareUser Mode = "bare-user"
	// Archive stores each file compressed behind a header, for static HTTP servers.
	Archive Mode = "archive-z2"
)

// ParseMode reads a mode's name.
func ParseMode(name string) (Mode, error) {
	switch mode := Mode(name); mode {
	case Bare, BareUser, Archive:
		return mode, nil
	case "archive":
		return Archive, nil
	}
	return "", fmt.Errorf("repository mode %q is not supported; use bare, bare-user or archive", name)
}

// ModeOf reads the mode from a repository's config, and checks its version.
func ModeOf(config *keyfile.File) (Mode, error) {
	if version := config.Get("core", "repo_version"); version == "" {
		return "", fmt.Errorf("%w: it has no repo_version", ErrBadConfig)
	} else if version != "1" {
		return "", fmt.Errorf("repository version %q is not supported", version)
	}
	if name := config.Get("core", "mode"); name != "" {
		return ParseMode(name)
	}
	return Bare, nil
}

// ErrNotRepository says that a directory has no repository config.
var ErrNotRepository = errors.New("not an ostree repository")

// ErrBadConfig says that a repository's config cannot be understood at all.
var ErrBadConfig = errors.New("damaged config")

// Jobs is how many processors to use; all if 0.
type Jobs int

// Workers is how many objects are read or written at a time. Each takes a few
// megabytes of buffers, hence the bound.
func (j Jobs) Workers() int { return min(cmp.Or(int(j), runtime.GOMAXPROCS(0)), 16) }

// Repo is an open repository. It holds no resources, and is safe for concurrent use.
type Repo struct {
	Jobs
	// Reserve is the free space that writing leaves.
	Reserve int64

	dir     string
	mode    Mode
	config  *keyfile.File
	staging string // where else to look for objects, inside a Txn
	labels  bool   // whether the kernel puts SELinux labels on new files
}

// Init makes a repository, or completes and opens one of the same mode.
func Init(dir string, mode Mode) (*Repo, error) {
	existing, err := Open(dir)
	if err != nil && !errors.Is(err, ErrNotRepository) {
		return nil, err
	}
	if err == nil && existing.mode != mode {
		return nil, fmt.Errorf("init %s: it is a repository of mode %s already", dir, existing.mode)
	}
	if err := populate(dir, mode, existing == nil); err != nil {
		return nil, fmt.Errorf("init %s: %w", dir, err)
	}
	return Open(dir)
}

func populate(dir string, mode Mode, fresh bool) error {
	for _, sub := range []string{"objects", "refs/heads", "refs/mirrors", "refs/remotes", "state", "extensions", "tmp/cache"} {
		if err := disk.MkdirAll(filepath.Join(dir, sub), 0o775); err != nil {
			return err
		}
	}
	if !fresh {
		return nil
	}
	// Made now, so that prune can take it on a full disk.
	if err := disk.WriteNew(filepath.Join(dir, lockFile), nil, 0o660); err != nil && !errors.Is(err, fs.ErrExist) {
		return err
	}
	return disk.WriteFile(filepath.Join(dir, "config"), []byte("[core]\nrepo_version=1\nmode="+mode+"\n"), 0o644)
}

// Open opens the repository in dir.
func Open(dir string) (*Repo, error) {
	_, err := os.Stat("/sys/fs/selinux/enforce")
	r := &Repo{Reserve: disk.DefaultReserve, dir: dir, labels: err == nil}
	if r.config, err = r.readConfig(); errors.Is(err, fs.ErrNotExist) {
		return nil, fmt.Errorf("open %s: %w; make one with sheaf ostree init", dir, ErrNotRepository)
	}
	if err == nil {
		r.mode, err = ModeOf(r.config)
	}
	if err == nil {
		err = r.checkNoLinks()
	}
	if err != nil {
		return nil, fmt.Errorf("open repository %s: %w", dir, err)
	}
	return r, nil
}

func (r *Repo) readConfig() (*keyfile.File, error) {
	data, err := r.ReadFile("config", keyfile.MaxSize)
	if err != nil {
		return nil, err
	}
	config, err := keyfile.Parse(data)
	if err != nil {
		return nil, fmt.Errorf("%w: %w", ErrBadConfig, err)
	}
	return config, nil
}

// checkNoLinks makes sure, once, that objects can be reached by plain paths
// without leaving the repository.
func (r *Repo) checkNoLinks() error {
	link := func(name string) error { return fmt.Errorf("%q is a symlink; it must be a directory", name) }
	for _, name := range []string{"objects", "tmp", "state", "refs", "deltas", "delta-indexes"} {
		if info, err := os.Lstat(r.path(name)); err == nil && info.Mode()&fs.ModeSymlink != 0 {
			return link(name)
		}
	}
	entries, err := r.list("objects")
	for _, e := range entries {
		if e.Type()&fs.ModeSymlink != 0 {
			return link("objects/" + e.Name())
		}
	}
	return err
}

// Dir returns where the repository is.
func (r *Repo) Dir() string { return r.dir }

// Mode returns the repository's mode.
func (r *Repo) Mode() Mode { return r.mode }

// CollectionID returns the ID under which the repository publishes its refs, if any.
func (r *Repo) CollectionID() string { return r.config.Get("core", "collection-id") }

func (r *Repo) path(name string) string { return r.dir + "/" + name }

// list reads one of the repository's directories. One that is missing is empty.
func (r *Repo) list(name string) ([]fs.DirEntry, error) {
	entries, err := os.ReadDir(r.path(name))
	if errors.Is(err, fs.ErrNotExist) {
		err = nil
	}
	return entries, err
}

// OpenIn opens a regular file below dir, and follows no symlink out of it.
func OpenIn(dir, name string) (*os.File, error) {
	root, err := os.OpenRoot(dir)
	if err != nil {
		return nil, err
	}
	defer root.Close()
	f, err := root.OpenFile(name, os.O_RDONLY|syscall.O_NONBLOCK, 0)
	if err != nil {
		return nil, err
	}
	if info, err := f.Stat(); err != nil || !info.Mode().IsRegular() {
		return nil, errors.Join(fmt.Errorf("open %s: not a regular file: %w", name, fs.ErrNotExist), f.Close())
	}
	return f, nil
}

// ReadFile reads one of the repository's own files, of at most limit bytes.
func (r *Repo) ReadFile(name string, limit int64) ([]byte, error) {
	f, err := OpenIn(r.dir, name)
	if err != nil {
		return nil, err
	}
	defer f.Close()
	return disk.ReadAtMost(f, limit)
}

// Prepare makes the directories above one of the repository's own files, and
// returns its full path.
func (r *Repo) Prepare(name string) (string, error) {
	parent := path.Dir(name)
	if parent == "." {
		return r.path(name), nil
	}
	dir, err := r.Prepare(parent)
	if err != nil {
		return "", err
	}
	if err := disk.Mkdir(dir, 0o775); err == nil {
		return r.path(name), disk.SyncDir(filepath.Dir(dir))
	} else if info, statErr := os.Lstat(dir); statErr != nil {
		return "", err
	} else if !info.IsDir() {
		return "", fmt.Errorf("%s is not a directory", parent)
	}
	return r.path(name), nil
}

// writeFile replaces one of the repository's own files, atomically and durably.
func (r *Repo) writeFile(name string, data []byte) error {
	full, err := r.Prepare(name)
	if err != nil {
		return err
	}
	return disk.WriteFile(full, data, 0o644)
}

const lockFile = ".lock"

// Lock takes ostree's repository lock: shared to add objects, exclusive to delete any.
func (r *Repo) Lock(ctx context.Context, mode disk.LockMode) (*disk.Lock, error) {
	return disk.LockWholeFile(ctx, r.path(lockFile), mode, func() {
		progress.Infof(ctx, "waiting for another process to release the ostree repository %s", r.dir)
	})
}

// LockForReading keeps prune away. Those who may only read the repository get a
// nil Lock, and take their chance as they do with ostree.
func (r *Repo) LockForReading(ctx context.Context) (*disk.Lock, error) {
	lock, err := r.Lock(ctx, disk.Shared)
	if errors.Is(err, fs.ErrPermission) || errors.Is(err, syscall.EROFS) {
		err = nil
	}
	return lock, err
}
