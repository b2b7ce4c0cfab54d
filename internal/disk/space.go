package disk

import (
	"errors"
	"fmt"
	"io"
	"os"
	"sync/atomic"
	"syscall"

	"golang.org/x/sys/unix"
)

// FreeSpace returns the bytes that an ordinary user may still write to dir's
// filesystem.
func FreeSpace(dir string) (int64, error) {
	var st unix.Statfs_t
	if err := unix.Statfs(dir, &st); err != nil {
		return 0, pathError("statfs", dir, err)
	}
	if st.Blocks == 0 { // ramfs and some FUSE filesystems do not count
		return 1 << 62, nil
	}
	return int64(st.Bavail) * st.Bsize, nil
}

// Usage returns the bytes that a file's blocks take.
func Usage(info os.FileInfo) int64 {
	if st, ok := info.Sys().(*syscall.Stat_t); ok {
		return st.Blocks * 512
	}
	return info.Size()
}

// IsFull reports whether err comes from a full filesystem or quota.
func IsFull(err error) bool {
	return errors.Is(err, unix.ENOSPC) || errors.Is(err, unix.EDQUOT)
}

// DefaultReserve is the free space that sheaf leaves unless told otherwise.
const DefaultReserve = 32 << 20

// checkInterval is how many bytes may be written between looks at the free space.
const checkInterval = 4 << 20

// Guard stops a job before it fills a filesystem, however much its input
// expands. It is safe for concurrent use.
type Guard struct {
	dir     string
	reserve int64
	written atomic.Int64
}

// NewGuard keeps reserve bytes free on dir's filesystem.
func NewGuard(dir string, reserve int64) *Guard {
	return &Guard{dir: dir, reserve: reserve}
}

// Need fails, with an error that IsFull accepts, unless n more bytes fit.
func (g *Guard) Need(n int64) error {
	free, err := FreeSpace(g.dir)
	if err != nil || free-g.reserve >= n {
		return err
	}
	return fmt.Errorf("%w: %s has %d MB free, and this needs at least %d MB and a reserve of %d MB",
		unix.ENOSPC, g.dir, free/1e6, (n+1e6-1)/1e6, g.reserve/1e6)
}

// Spend announces that n bytes are about to be written.
func (g *Guard) Spend(n int64) error {
	total := g.written.Add(n)
	if total/checkInterval == (total-n)/checkInterval {
		return nil
	}
	return g.Need(n)
}

// SpendEntry is Spend for a directory or another file that may have no bytes
// and still take a block.
func (g *Guard) SpendEntry() error { return g.Spend(4096) }

// Writer returns a writer that spends what it passes to w.
func (g *Guard) Writer(w io.Writer) io.Writer { return guardedWriter{g, w} }

type guardedWriter struct {
	guard *Guard
	w     io.Writer
}

func (w guardedWriter) Write(p []byte) (int, error) {
	if err := w.guard.Spend(int64(len(p))); err != nil {
		return 0, err
	}
	return w.w.Write(p)
}
