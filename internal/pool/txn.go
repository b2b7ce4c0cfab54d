package pool

import (
	"context"
	"os"
	"path/filepath"
	"strconv"
	"sync"

	"golang.org/x/sync/errgroup"

	"github.com/sheaf/sheaf/internal/disk"
	"github.com/sheaf/sheaf/internal/format/fsverity"
	"github.com/sheaf/sheaf/internal/tree"
)

// Txn adds to the pool. What it is given waits in a staging directory, which
// the caller removes; none of it is in the pool before Publish. Everything but
// Publish is safe for concurrent use.
type Txn struct {
	pool    *Pool
	staging string
	guard   *disk.Guard
	budget  tree.Budget
	// Distrust makes the transaction verify each object that the pool seems to
	// have, and replace it if it is damaged. Set it before adding.
	Distrust bool

	mu      sync.Mutex
	dirs    int
	staged  map[fsverity.Digest]string // the file that holds each new object
	streams map[Stream]fsverity.Digest
	links   map[string]string // path within the pool → target
	stats   Stats
}

// Stats counts the objects that a transaction adds.
type Stats struct {
	Objects int
	Bytes   int64
	// Cloned is the part of Bytes that shares extents with its source, and
	// Unshared the part that could have, but for the filesystems.
	Cloned, Unshared int64
}

// Begin starts a transaction. The staging directory must be private to it, and
// on the pool's filesystem.
func (p *Pool) Begin(staging string, guard *disk.Guard) *Txn {
	return &Txn{
		pool: p, staging: staging, guard: guard,
		staged: map[fsverity.Digest]string{}, streams: map[Stream]fsverity.Digest{}, links: map[string]string{},
	}
}

// Stats counts what has been added so far.
func (t *Txn) Stats() Stats {
	t.mu.Lock()
	defer t.mu.Unlock()
	return t.stats
}

// newDir makes a staging directory for one goroutine, so that goroutines do
// not wait for each other's directory locks.
func (t *Txn) newDir() (string, error) {
	t.mu.Lock()
	t.dirs++
	dir := filepath.Join(t.staging, "objects-"+strconv.Itoa(t.dirs))
	t.mu.Unlock()
	return dir, disk.Mkdir(dir, 0o700)
}

// has reports whether an object need not be written.
func (t *Txn) has(ctx context.Context, d fsverity.Digest, size int64) bool {
	t.mu.Lock()
	_, staged := t.staged[d]
	t.mu.Unlock()
	if staged {
		return true
	}
	info, err := os.Lstat(t.pool.ObjectPath(d))
	return err == nil && info.Size() == size && (!t.Distrust || t.pool.VerifyObject(ctx, d, nil) == nil)
}

// stage records that the finished file at path is the object d.
func (t *Txn) stage(d fsverity.Digest, path string, added Stats) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if _, ok := t.staged[d]; ok { // another layer had it too
		return
	}
	t.staged[d] = path
	t.stats = Stats{t.stats.Objects + 1, t.stats.Bytes + added.Bytes, t.stats.Cloned + added.Cloned, t.stats.Unshared + added.Unshared}
}

func (t *Txn) link(path, target string) {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.links[path] = target
}

func (t *Txn) linkStream(s Stream, d fsverity.Digest) {
	t.link(streamsDir+"/"+string(s), "../"+objectsDir+"/"+d.ObjectName())
	t.mu.Lock()
	defer t.mu.Unlock()
	t.streams[s] = d
}

// LinkImage keeps the object d as a composefs image, until UnlinkImage.
func (t *Txn) LinkImage(d fsverity.Digest) {
	t.link(imagesDir+"/"+d.String(), "../"+objectsDir+"/"+d.ObjectName())
}

// Publish puts what was added into the pool, durably. The caller must have
// synced the filesystem since the last addition. That sync also covers objects
// that another process published but had not yet synced when this one saw them.
func (t *Txn) Publish() error {
	dirs := map[string]bool{}
	for d, staged := range t.staged {
		path := t.pool.ObjectPath(d)
		if err := t.enter(dirs, path); err != nil {
			return err
		}
		if err := disk.Rename(staged, path); err != nil {
			return err
		}
	}
	if err := syncDirs(dirs); err != nil {
		return err
	}
	clear(dirs)
	for name, target := range t.links {
		path := filepath.Join(t.pool.dir, name)
		if err := t.enter(dirs, path); err != nil {
			return err
		}
		if err := disk.ReplaceSymlink(target, path); err != nil {
			return err
		}
	}
	return syncDirs(dirs)
}

// enter makes the directory of path, and notes that it and its parent need a sync.
func (t *Txn) enter(dirs map[string]bool, path string) error {
	dir := filepath.Dir(path)
	if dirs[dir] {
		return nil
	}
	dirs[dir], dirs[filepath.Dir(dir)] = true, true
	return disk.MkdirAll(dir, 0o700)
}

// syncDirs syncs several at once, so that the device can share its flushes.
func syncDirs(dirs map[string]bool) error {
	var group errgroup.Group
	group.SetLimit(16)
	for dir := range dirs {
		group.Go(func() error { return disk.SyncDir(dir) })
	}
	return group.Wait()
}
