package repo

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/sheaf/sheaf/internal/disk"
	"github.com/sheaf/sheaf/internal/ostree/object"
)

// stagingPrefix is not ostree's "staging-": ostree adopts such directories after
// a crash and trusts the names in them, which we give before a file is whole.
const stagingPrefix = "sheaf-staging-"

// Txn adds objects and moves refs. Nothing is visible until Commit. The embedded
// Repo reads staged dirtrees, dirmetas and content too. Objects may be written
// from many goroutines.
type Txn struct {
	*Repo
	locks     []*disk.Lock
	barrier   *disk.Barrier
	guard     *disk.Guard
	level     int  // of compression
	wasEmpty  bool // no object is in place, so none needs looking for
	deflaters sync.Pool
	copies    atomic.Bool // a reflink has failed, so no more are tried

	mu      sync.Mutex
	staged  [256]map[object.Name]struct{} // by first byte, as on disk
	last    map[object.Name][]byte        // commits and their detached metadata
	refs    []refUpdate
	scratch int
}

type refUpdate struct {
	ref    Ref
	commit object.Checksum
}

// Begin starts a transaction, which the caller must Close.
func (r *Repo) Begin(ctx context.Context) (*Txn, error) {
	view := *r
	view.staging = r.path("tmp/" + stagingPrefix + rand.Text()[:12])
	t := &Txn{Repo: &view, guard: disk.NewGuard(r.dir, r.Reserve), level: 6, last: map[object.Name][]byte{}}
	if level, err := strconv.Atoi(r.config.Get("archive", "zlib-level")); err == nil {
		t.level = min(max(level, 1), 9)
	}
	if err := t.open(ctx); err != nil {
		t.Close()
		return nil, fmt.Errorf("write to repository %s: %w", r.dir, err)
	}
	return t, nil
}

func (t *Txn) open(ctx context.Context) error {
	lock, err := t.Lock(ctx, disk.Shared)
	if t.locks = append(t.locks, lock); err != nil {
		return err
	}
	// A directory made in the last moments may not have been locked yet.
	if err := t.removeStaleStaging(time.Now().Add(-10 * time.Second)); err != nil {
		return err
	}
	for _, dir := range []string{"tmp", "objects"} {
		if err := disk.MkdirAll(t.path(dir), 0o775); err != nil {
			return err
		}
	}
	if err := disk.Mkdir(t.staging, 0o700); err != nil {
		return err
	}
	lock, err = disk.Flock(ctx, t.staging, disk.Exclusive, nil)
	if t.locks = append(t.locks, lock); err != nil {
		return err
	}
	if t.barrier, err = disk.NewBarrier(t.staging); err != nil {
		return err
	}
	present, err := t.list("objects")
	t.wasEmpty = len(present) == 0
	return err
}

// removeStaleStaging removes what killed transactions left before the given time.
func (r *Repo) removeStaleStaging(before time.Time) error {
	entries, err := r.list("tmp")
	noWait, cancel := context.WithCancel(context.Background())
	cancel()
	for _, e := range entries {
		info, statErr := e.Info()
		if statErr != nil || !e.IsDir() || !strings.HasPrefix(e.Name(), stagingPrefix) || info.ModTime().After(before) {
			continue
		}
		if lock, busy := disk.Flock(noWait, r.path("tmp/"+e.Name()), disk.Exclusive, nil); busy == nil {
			err = errors.Join(err, disk.RemoveAll(r.path("tmp/"+e.Name())))
			lock.Unlock()
		}
	}
	return err
}

// Close drops whatever was not committed, and releases the repository.
func (t *Txn) Close() {
	_ = disk.RemoveAll(t.staging) // else the next transaction or prune does it
	if t.barrier != nil {
		_ = t.barrier.Close()
	}
	for _, lock := range t.locks {
		lock.Unlock()
	}
}

// ScratchDir is where to put nameless files on the repository's filesystem.
func (t *Txn) ScratchDir() string { return t.staging }

func (t *Txn) tempPath() string {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.scratch++
	return t.staging + "/temp-" + strconv.Itoa(t.scratch)
}

// Has reports whether an object is in place or staged.
func (t *Txn) Has(name object.Name) bool {
	t.mu.Lock()
	_, staged := t.staged[name.Checksum[0]][name]
	t.mu.Unlock()
	return staged || t.Repo.Has(name)
}

// stage calls write with the path for a new object, unless the object exists.
func (t *Txn) stage(name object.Name, write func(path string) error) error {
	if !t.wasEmpty && t.Repo.Has(name) {
		return nil
	}
	path := t.stagedPath(name)
	if err := t.guard.SpendEntry(); err != nil {
		return err
	}
	if claimed, err := t.claim(name, path); !claimed {
		return err
	}
	err := write(path)
	if err != nil {
		_ = os.Remove(path)
		t.mu.Lock()
		delete(t.staged[name.Checksum[0]], name)
		t.mu.Unlock()
	}
	return err
}

func (t *Txn) claim(name object.Name, path string) (bool, error) {
	t.mu.Lock()
	defer t.mu.Unlock()
	group := &t.staged[name.Checksum[0]]
	if *group == nil {
		if err := disk.Mkdir(filepath.Dir(path), 0o775); err != nil {
			return false, err
		}
		*group = map[object.Name]struct{}{}
	}
	_, taken := (*group)[name]
	(*group)[name] = struct{}{}
	return !taken, nil
}

// WriteMetadata adds a dirtree, dirmeta or commit. Writing a commit says that all
// of its tree is in the repository or the transaction by the time of Commit.
func (t *Txn) WriteMetadata(typ object.Type, data []byte) (object.Checksum, error) {
	name := object.Sum(data).As(typ)
	if len(data) > object.MaxMetadataSize {
		return name.Checksum, fmt.Errorf("object %s is over the limit of %d bytes", name, object.MaxMetadataSize)
	}
	if typ == object.TypeCommit {
		t.keepForLast(name, data)
		return name.Checksum, nil
	}
	return name.Checksum, t.stage(name, func(path string) error { return disk.WriteNew(path, data, 0o644) })
}

// Receive adds a dirtree, dirmeta or commit from outside, if it is well formed and
// has the given name.
func (t *Txn) Receive(name object.Name, data []byte) error {
	err := name.Verify(object.Sum(data))
	if err == nil {
		err = object.Check(name.Type, data)
	}
	if err != nil {
		return &DamageError{name, err}
	}
	_, err = t.WriteMetadata(name.Type, data)
	return err
}

// SetDetached replaces a commit's detached metadata, unless m is empty.
func (t *Txn) SetDetached(commit object.Checksum, m object.Metadata) {
	if len(m) > 0 {
		t.keepForLast(commit.As(object.TypeCommitMeta), m.Value().Data())
	}
}

func (t *Txn) keepForLast(name object.Name, data []byte) {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.last[name] = data
}

// SetRef points a ref at a commit once everything else is durable.
func (t *Txn) SetRef(ref Ref, commit object.Checksum) {
	t.refs = append(t.refs, refUpdate{ref, commit})
}

// Commit makes the transaction visible and durable. Each ref moves atomically,
// though not all of them at once.
func (t *Txn) Commit(ctx context.Context) error {
	for _, u := range t.refs {
		if err := t.CheckRefFits(u.ref); err != nil {
			return err
		}
	}
	if err := t.publish(ctx); err != nil {
		return fmt.Errorf("write to repository %s: %w", t.dir, err)
	}
	for _, u := range t.refs {
		if err := t.writeRef(u.ref, u.commit); err != nil {
			return err
		}
	}
	return nil
}

// Salvage keeps the objects of a transaction that cannot be completed, so that
// the next attempt need not fetch them. It adds no commit and moves no ref.
func (t *Txn) Salvage(ctx context.Context) error {
	clear(t.last)
	return t.publish(ctx)
}

func (t *Txn) publish(ctx context.Context) error {
	for name, data := range t.last {
		if err := disk.WriteNew(t.staging+"/"+name.String(), data, 0o644); err != nil {
			return err
		}
	}
	if err := t.barrier.Sync(); err != nil {
		return err
	}
	for _, group := range t.staged {
		if err := errors.Join(context.Cause(ctx), t.publishGroup(group)); err != nil {
			return err
		}
	}
	// Signatures go first, so that a commit is never seen without them.
	for _, typ := range []object.Type{object.TypeCommitMeta, object.TypeCommit} {
		for name := range t.last {
			if name.Type != typ {
				continue
			}
			if err := t.publishLast(name); err != nil {
				return err
			}
		}
	}
	return t.barrier.Sync()
}

// publishGroup moves the objects of one directory into place, all in one rename
// if the repository has no such directory yet.
func (t *Txn) publishGroup(group map[object.Name]struct{}) error {
	first := true
	for name := range group {
		from, to := t.stagedPath(name), t.ObjectPath(name)
		if first {
			if err := disk.RenameNew(filepath.Dir(from), filepath.Dir(to)); !errors.Is(err, fs.ErrExist) {
				return err
			}
			first = false
		}
		// An object that another writer added meanwhile may have hardlinks already.
		if err := disk.RenameNew(from, to); err != nil && !errors.Is(err, fs.ErrExist) {
			return err
		}
	}
	return nil
}

func (t *Txn) publishLast(name object.Name) error {
	to := t.ObjectPath(name)
	if err := disk.MkdirAll(filepath.Dir(to), 0o775); err != nil {
		return err
	}
	if err := disk.Rename(t.staging+"/"+name.String(), to); err != nil || name.Type != object.TypeCommit {
		return err
	}
	return disk.Remove(t.path(partialMarker(name.Checksum)))
}
