package mirror

import (
	"cmp"
	"context"
	"io"
	"os"
	"path/filepath"
	"slices"
	"sync"
	"syscall"
	"time"

	"github.com/opencontainers/go-digest"
	v1 "github.com/opencontainers/image-spec/specs-go/v1"

	"github.com/sheaf/sheaf/internal/disk"
	"github.com/sheaf/sheaf/internal/image"
	"github.com/sheaf/sheaf/internal/progress"
)

// DefaultCacheSize holds the changed layers of a few dozen releases of an operating system.
const DefaultCacheSize = 10_000_000_000

// A cache is a directory of blobs that a gateway has ready, each named by its
// digest. The directory is its only record, so a prune may empty it at any time.
// A nil cache holds nothing.
type cache struct {
	dir   string
	limit int64

	mu sync.Mutex
	// checks holds, by path, the verifying of each file that has been served.
	checks map[string]fileCheck
}

// A fileCheck is valid for as long as the file is the same one, and unchanged.
type fileCheck struct {
	of      os.FileInfo
	verdict func() error
}

// maxChecks bounds the files whose verdicts are remembered.
const maxChecks = 1 << 14

// ready opens a blob that a gateway has whole, in its cache or its store, or returns nil.
func (m *Mirror) ready(ctx context.Context, blob v1.Descriptor) *os.File {
	file := m.cache.open(ctx, blob)
	if file == nil && m.cache != nil {
		// An open file outlives a prune, so this needs no lock.
		file, _ = m.cache.openVerified(ctx, filepath.Join(m.opts.StoreDir, image.BlobName(blob.Digest)), blob)
	}
	return file
}

func (c *cache) open(ctx context.Context, blob v1.Descriptor) *os.File {
	if c == nil {
		return nil
	}
	path := filepath.Join(c.dir, blob.Digest.Encoded())
	file, damaged := c.openVerified(ctx, path, blob)
	if damaged {
		_ = os.Remove(path)
	} else if file != nil {
		_ = os.Chtimes(path, time.Now(), time.Time{}) // The time of access orders the eviction.
	}
	return file
}

// openVerified reads a file once, however many ask for it and however often.
func (c *cache) openVerified(ctx context.Context, path string, blob v1.Descriptor) (file *os.File, damaged bool) {
	file, err := os.Open(path)
	if err != nil {
		return nil, false
	}
	info, err := file.Stat()
	if err == nil && info.Size() == blob.Size {
		err = c.check(path, info, func() error {
			_, err := io.Copy(io.Discard, image.VerifyBlob(io.NewSectionReader(file, 0, blob.Size), blob))
			if err != nil {
				progress.Warnf(ctx, "not serving %s: %v", path, err)
			}
			return err
		})()
		if err == nil {
			return file, false
		}
	}
	_ = file.Close() // It was only read.
	return nil, err != nil
}

// check returns the verdict on a file, which verify gives if there is none yet.
func (c *cache) check(path string, info os.FileInfo, verify func() error) func() error {
	c.mu.Lock()
	defer c.mu.Unlock()
	if known, ok := c.checks[path]; ok && os.SameFile(known.of, info) && known.of.ModTime().Equal(info.ModTime()) {
		return known.verdict
	}
	if c.checks == nil || len(c.checks) >= maxChecks {
		c.checks = map[string]fileCheck{}
	}
	c.checks[path] = fileCheck{info, sync.OnceValue(verify)}
	return c.checks[path].verdict
}

// keep names a file that has been verified, if it fits. If that fails, the next
// client merely has to wait again.
func (c *cache) keep(file *disk.Pending, blob v1.Descriptor) {
	if c == nil || blob.Size > c.limit {
		return
	}
	if info, err := file.Stat(); err == nil {
		c.check(filepath.Join(c.dir, blob.Digest.Encoded()), info, func() error { return nil })
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	c.trimLocked(blob.Size)
	_ = file.Commit()
}

func (c *cache) drop(blob digest.Digest) { _ = os.Remove(filepath.Join(c.dir, blob.Encoded())) }

// trim removes the least recently used blobs until room more bytes would fit.
func (c *cache) trim(room int64) {
	if c != nil {
		c.mu.Lock()
		defer c.mu.Unlock()
		c.trimLocked(room)
	}
}

func (c *cache) trimLocked(room int64) {
	files, size := c.list()
	used := func(f os.FileInfo) int64 { return f.Sys().(*syscall.Stat_t).Atim.Nano() }
	slices.SortFunc(files, func(a, b os.FileInfo) int { return cmp.Compare(used(a), used(b)) })
	for ; len(files) > 0 && size > c.limit-room; files = files[1:] {
		_ = os.Remove(filepath.Join(c.dir, files[0].Name()))
		size -= files[0].Size()
	}
}

func (c *cache) list() (files []os.FileInfo, size int64) {
	if c == nil {
		return nil, 0
	}
	entries, _ := os.ReadDir(c.dir)
	for _, entry := range entries {
		isBlob := image.CheckDigest(digest.NewDigestFromEncoded(digest.SHA256, entry.Name())) == nil
		if info, err := entry.Info(); err == nil && isBlob {
			files, size = append(files, info), size+info.Size()
		}
	}
	return files, size
}
