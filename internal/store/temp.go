package store

import (
	"context"
	"crypto/rand"
	"io"
	"os"

	"github.com/sheaf/sheaf/internal/disk"
	"github.com/sheaf/sheaf/internal/format/fsverity"
	"github.com/sheaf/sheaf/internal/pool"
)

// TempDir is a private directory on the store's filesystem. If its process
// dies, the next one that needs such a directory removes it.
type TempDir struct {
	Path string
	lock *disk.Lock
}

// TempDir makes a directory for staging.
func (s *Store) TempDir(ctx context.Context) (*TempDir, error) {
	s.removeAbandoned()
	name := rand.Text()[:12]
	lock, err := s.LockKeys(ctx, "", "tmp:"+name)
	if err != nil {
		return nil, err
	}
	t := &TempDir{s.Path(tempDir, name), lock}
	if err := disk.Mkdir(t.Path, 0o700); err != nil {
		lock.Unlock()
		return nil, err
	}
	return t, nil
}

// Remove deletes the directory and whatever is still in it.
func (t *TempDir) Remove() {
	_ = os.RemoveAll(t.Path) // or else the next process does
	t.lock.Unlock()
}

func (s *Store) removeAbandoned() {
	noWait, cancel := context.WithCancel(context.Background())
	cancel()
	entries, _ := os.ReadDir(s.Path(tempDir))
	for _, entry := range entries {
		if lock, err := s.LockKeys(noWait, "", "tmp:"+entry.Name()); err == nil {
			(&TempDir{s.Path(tempDir, entry.Name()), lock}).Remove()
		}
	}
}

// transaction is a pool transaction with its staging directory and its sync.
type transaction struct {
	*pool.Txn
	temp    *TempDir
	guard   *disk.Guard
	barrier *disk.Barrier
}

func (s *Store) begin(ctx context.Context) (*transaction, error) {
	temp, err := s.TempDir(ctx)
	if err != nil {
		return nil, err
	}
	barrier, err := disk.NewBarrier(s.dir)
	if err != nil {
		temp.Remove()
		return nil, err
	}
	guard := s.scratch.Guard()
	return &transaction{s.pool.Begin(temp.Path, guard), temp, guard, barrier}, nil
}

func (t *transaction) commit(ctx context.Context) error {
	if err := t.barrier.Sync(); err != nil {
		return err
	}
	if ctx.Err() != nil {
		return context.Cause(ctx)
	}
	return t.Publish()
}

func (t *transaction) close() {
	_ = t.barrier.Close()
	t.temp.Remove()
}

// AddComposefsImage puts the size bytes of r into the pool, durably, as a
// composefs image that stays until Pool.UnlinkImage. It replaces a damaged copy.
func (s *Store) AddComposefsImage(ctx context.Context, r io.Reader, size int64) (fsverity.Digest, error) {
	txn, err := s.begin(ctx)
	if err != nil {
		return fsverity.Digest{}, err
	}
	defer txn.close()
	txn.Distrust = true
	d, err := txn.AddObject(ctx, r, size)
	if err != nil {
		return d, err
	}
	txn.LinkImage(d)
	return d, txn.commit(ctx)
}
