// Package store owns the directory in which sheaf keeps images: its layout,
// names, pins and locks, and pruning and checking it. The store is a valid OCI
// layout whose layers also live, file by file, in the pool.
//
// Everything is written in one order: stage in tmp/, sync the filesystem,
// publish objects, then links and blobs, and last index.json, syncing each
// step's directories before the next. Prune goes the other way. So after a
// crash at any point, whatever has a name is whole.
package store

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"

	v1 "github.com/opencontainers/image-spec/specs-go/v1"

	"github.com/sheaf/sheaf/internal/disk"
	"github.com/sheaf/sheaf/internal/download"
	"github.com/sheaf/sheaf/internal/format/fsverity"
	"github.com/sheaf/sheaf/internal/format/text"
	"github.com/sheaf/sheaf/internal/image"
	"github.com/sheaf/sheaf/internal/memory"
	"github.com/sheaf/sheaf/internal/pool"
	"github.com/sheaf/sheaf/internal/progress"
	"github.com/sheaf/sheaf/internal/storepath"
)

// FormatVersion is the newest store format that this code reads and writes.
const FormatVersion = 1

// The parts of a store that this package owns.
const (
	versionFile  = storepath.Version
	blobsDir     = storepath.Blobs + "/sha256"
	parsesDir    = storepath.Parses + "/sha256"
	poolDir      = storepath.Pool
	workDir      = storepath.Work
	tempDir      = workDir + "/tmp"
	downloadsDir = workDir + "/downloads"
	payloadsDir  = workDir + "/payloads"
	// MirrorCache holds the blobs that a mirror has ready.
	MirrorCache = workDir + "/mirror"
	damagedDir  = workDir + "/damaged"
	keysFile    = workDir + "/locks"
	ballastFile = workDir + "/ballast"
)

// ErrNoStore says that a directory holds no store.
var ErrNoStore = errors.New("no store")

type version struct {
	Version int `json:"version"`
}

// Options tune a store. The zero value is good.
type Options struct {
	// Create makes the store if there is none.
	Create bool
	// Verity is the hash of a new store's pool; SHA-512 if unset.
	Verity fsverity.Algorithm
	// Reserve is the free space that adding leaves; disk.DefaultReserve if 0.
	Reserve int64
	// Jobs is how many cores to use; all if 0.
	Jobs int
	// Memory is the budget of [Store.Scratch].
	Memory *memory.Budget
}

// Store is an open store. It holds the store's lock shared until Close, so
// nothing that it has seen is pruned. It is safe for concurrent use, except for
// Exclusively and Prune.
type Store struct {
	dir       string
	pool      *pool.Pool
	lock      *disk.Lock
	exclusive bool
	scratch   image.Scratch
	created   bool
}

// Exists reports whether dir holds a store, or one that may not be looked into.
func Exists(dir string) bool {
	_, err := os.Stat(filepath.Join(dir, versionFile))
	return err == nil || errors.Is(err, fs.ErrPermission)
}

// Open opens the store in dir. It waits while a prune runs.
func Open(ctx context.Context, dir string, opts Options) (*Store, error) {
	s, err := open(ctx, dir, opts)
	if err != nil {
		return nil, &OpenError{dir, err}
	}
	return s, nil
}

// OpenError says why a store cannot be opened.
type OpenError struct {
	Dir string
	Err error
}

func (e *OpenError) Error() string { return fmt.Sprintf("open store %s: %v", e.Dir, e.Err) }
func (e *OpenError) Unwrap() error { return e.Err }

func open(ctx context.Context, dir string, opts Options) (s *Store, err error) {
	if dir, err = filepath.Abs(dir); err != nil {
		return nil, err
	}
	s = &Store{dir: dir, scratch: image.Scratch{Dir: filepath.Join(dir, tempDir), Reserve: opts.Reserve, Jobs: opts.Jobs, Memory: opts.Memory}}
	if !Exists(dir) {
		if !opts.Create {
			return nil, ErrNoStore
		}
		if err := s.create(ctx, cmp.Or(opts.Verity, fsverity.SHA512)); err != nil {
			return nil, err
		}
	}
	if err := s.checkVersion(); err != nil {
		return nil, err
	}
	if s.pool, err = pool.Open(s.Path(poolDir)); err != nil {
		return nil, err
	}
	// A copy of a store may lack its empty directories. One that is read-only
	// or full needs none of them to be read.
	if CheckOwner(dir) == nil {
		_ = s.makeDirs()
	}
	return s, s.relock(ctx, disk.Shared)
}

func (s *Store) makeDirs() error {
	for _, dir := range []string{blobsDir, tempDir, downloadsDir, payloadsDir, poolDir + "/streams", poolDir + "/images"} {
		if err := disk.MkdirAll(s.Path(dir), 0o700); err != nil {
			return err
		}
	}
	return nil
}

// create writes sheaf.json last, so an interrupted creation is simply repeated.
func (s *Store) create(ctx context.Context, algorithm fsverity.Algorithm) error {
	if err := disk.MkdirAll(s.dir, 0o755); err != nil {
		return err
	}
	lock, err := disk.Flock(ctx, s.dir, disk.Exclusive, nil)
	if err != nil {
		return err
	}
	defer lock.Unlock()
	if Exists(s.dir) {
		return nil
	}
	entries, err := s.readIndex()
	if len(entries) > 0 || (err != nil && !errors.Is(err, fs.ErrNotExist)) {
		return fmt.Errorf("it has an %s but no %s, so it is someone else's; to take in an OCI layout, use `sheaf pull oci:DIR`", v1.ImageIndexFile, versionFile)
	}
	steps := []func() error{
		s.makeDirs,
		func() error { return pool.Init(s.Path(poolDir), algorithm) },
		func() error { return disk.WriteFile(s.Path(keysFile), nil, 0o600) },
		func() error { return image.MarkLayout(s.dir) },
		func() error { return s.writeIndex(nil) },
		func() error { return disk.SyncFS(s.dir) },
		func() error {
			return disk.WriteFile(s.Path(versionFile), fmt.Appendf(nil, "{\"version\":%d}\n", FormatVersion), 0o644)
		},
	}
	for _, step := range steps {
		if err := step(); err != nil {
			return err
		}
	}
	s.created = true
	return nil
}

func (s *Store) checkVersion() error {
	raw, err := os.ReadFile(s.Path(versionFile))
	if err != nil {
		return err
	}
	var v version
	if err := json.Unmarshal(text.Normalize(raw), &v); err != nil || v.Version < 1 {
		return fmt.Errorf("%s is damaged: it states no version", versionFile)
	}
	if v.Version > FormatVersion {
		return fmt.Errorf("it has format version %d, and this sheaf reads up to %d; upgrade sheaf", v.Version, FormatVersion)
	}
	return nil
}

// relock takes the lock on the pool's directory, as composefs-rs does.
func (s *Store) relock(ctx context.Context, mode disk.LockMode) (err error) {
	s.lock.Unlock()
	s.lock, err = disk.Flock(ctx, s.pool.Dir(), mode, func() { progress.Infof(ctx, "waiting for another process to finish with %s", s.dir) })
	s.exclusive = err == nil && mode == disk.Exclusive
	return err
}

// Exclusively runs fn while no other process has the store open. The shared
// lock is given up on the way in and out, so look again at what was seen before.
func (s *Store) Exclusively(ctx context.Context, fn func() error) error {
	if s.exclusive {
		return fn()
	}
	if err := s.relock(ctx, disk.Exclusive); err != nil {
		return err
	}
	err := fn()
	return cmp.Or(err, s.relock(ctx, disk.Shared))
}

// LockKeys waits until no other process works on any of the keys, and says that
// it waits for what. Take all keys of one kind in one call.
func (s *Store) LockKeys(ctx context.Context, what string, keys ...string) (*disk.Lock, error) {
	return disk.LockKeys(ctx, s.Path(keysFile), keys, func() {
		if what != "" {
			progress.Infof(ctx, "waiting for another process that is working on %s", what)
		}
	})
}

// Reopen opens the store once more, with a lock of its own. It works after Close too.
func (s *Store) Reopen(ctx context.Context) (*Store, error) {
	again, err := Open(ctx, s.dir, Options{})
	if err == nil {
		again.scratch = s.scratch
	}
	return again, err
}

// Close releases the lock.
func (s *Store) Close() error {
	s.lock.Unlock()
	return nil
}

// Dir is the store's directory, as an absolute path.
func (s *Store) Dir() string { return s.dir }

// Path returns the absolute path of something in the store.
func (s *Store) Path(parts ...string) string {
	return filepath.Join(append([]string{s.dir}, parts...)...)
}

// Pool is the store's pool.
func (s *Store) Pool() *pool.Pool { return s.pool }

// Scratch is temporary space on the store's filesystem.
func (s *Store) Scratch() image.Scratch { return s.scratch }

// Downloads holds the unfinished blobs of images. Add writes them, under its own locks.
func (s *Store) Downloads() download.Dir {
	return download.Dir{Path: s.Path(downloadsDir), Scratch: s.scratch}
}

// Payloads holds downloads that are no part of an image, such as deltas. They
// share neither files nor locks with Add, so Add may wait for one.
func (s *Store) Payloads() download.Dir {
	return download.Dir{Path: s.Path(payloadsDir), Locks: s.Path(keysFile), Scratch: s.scratch}
}

// Created reports whether this Open made the store.
func (s *Store) Created() bool { return s.created }
