package store

import (
	"os"
	"time"

	"github.com/sheaf/sheaf/internal/disk"
)

// minBallast is enough for a filesystem to find room for a new inode and a
// journal entry, beyond the bytes of the file itself.
const minBallast = 1 << 20

// WithBallast runs write, a small change of about size bytes that must work on
// a full disk because it leads to freeing space. The store keeps a file of
// ballast for this: if write finds the disk full, the ballast is dropped and
// write runs again. It is put back as soon as there is room.
func (s *Store) WithBallast(size int64, write func() error) error {
	path := s.Path(ballastFile)
	err := write()
	if disk.IsFull(err) && os.Remove(path) == nil {
		// XFS and btrfs free blocks in the background.
		for wait := time.Millisecond; disk.IsFull(err) && wait < time.Second; wait *= 8 {
			_ = disk.SyncFS(s.dir)
			time.Sleep(wait)
			err = write()
		}
	}
	s.loadBallast(minBallast + 2*size)
	return err
}

// loadBallast brings the ballast up to size bytes. On a full disk it takes back
// what it can, before whatever filled the disk does.
func (s *Store) loadBallast(size int64) {
	path := s.Path(ballastFile)
	if info, err := os.Stat(path); err == nil && info.Size() >= size {
		return
	}
	f, err := disk.OpenFile(path, os.O_WRONLY|os.O_CREATE, 0o600)
	if err != nil {
		return
	}
	defer f.Close()
	size += minBallast / 2 // so that it need not grow with every name
	if !disk.IsFull(f.Allocate(size)) {
		return
	}
	const step = 64 << 10
	for held := int64(step); held < size && f.Allocate(held) == nil; {
		held += step
	}
}
