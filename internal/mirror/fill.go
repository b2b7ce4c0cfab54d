package mirror

import (
	"context"
	"errors"
	"fmt"
	"io"
	"math"
	"os"
	"path/filepath"
	"sync"
	"sync/atomic"
	"time"

	v1 "github.com/opencontainers/image-spec/specs-go/v1"
	"golang.org/x/sys/unix"

	"github.com/sheaf/sheaf/internal/disk"
	"github.com/sheaf/sheaf/internal/image"
	"github.com/sheaf/sheaf/internal/progress"
)

// How long a host's mirror keeps a blob in its nameless file: for a client that
// has yet to come to it, and for one that may ask again.
const (
	keepUnread = 15 * time.Minute
	keepRead   = time.Minute
)

// errNoFile says that a blob has to go straight from the upstream to each client.
var errNoFile = errors.New("the blob is not kept in a file")

// A fill is a blob on its way into a file, once for all who want it meanwhile.
type fill struct {
	blob wanted
	// direct is closed if the blob is not to be rebuilt.
	direct    chan struct{}
	goDirect  func()
	needsFile atomic.Bool
	// users counts those who may still read the file, under the mirror's lock.
	users int
	// expire ends a host's keeping of the file.
	expire *time.Timer

	mu      sync.Mutex
	state   fillState
	changed chan struct{}
}

type fillState struct {
	file *os.File
	// arrived counts the upstream's bytes in the file, and whole says that all of
	// it is there and verified.
	arrived int64
	whole   bool
	err     error
}

// look returns the state, and a channel that is closed when that changes.
func (f *fill) look() (fillState, <-chan struct{}) {
	f.mu.Lock()
	defer f.mu.Unlock()
	return f.state, f.changed
}

func (f *fill) change(change func(*fillState)) {
	f.mu.Lock()
	defer f.mu.Unlock()
	change(&f.state)
	close(f.changed)
	f.changed = make(chan struct{})
}

// wait returns when the fill has ended.
func (f *fill) wait() error {
	for {
		state, changed := f.look()
		if state.whole || state.err != nil {
			return state.err
		}
		<-changed
	}
}

// fillOf joins the fill of a blob, or starts it. Release it after use.
func (m *Mirror) fillOf(blob wanted, needsFile bool) *fill {
	m.mu.Lock()
	defer m.mu.Unlock()
	f := m.fills[blob.Digest]
	// A manifest that states a wrong size must not spoil the blob for another.
	if f == nil || f.blob.Size != blob.Size {
		f = &fill{blob: blob, users: 1, direct: make(chan struct{}), changed: make(chan struct{})}
		f.goDirect = sync.OnceFunc(func() { close(f.direct) })
		f.needsFile.Store(needsFile || m.cache != nil)
		m.fills[blob.Digest] = f
		m.run(func(ctx context.Context) { m.produce(ctx, f) })
	}
	if f.users++; needsFile {
		f.needsFile.Store(true)
	}
	if m.cache != nil && f.blob.update.fetches() && !blob.update.fetches() {
		f.goDirect() // Whoever asks may be what that update is waiting for.
	}
	if f.expire != nil {
		f.expire.Reset(keepRead)
	}
	return f
}

func (m *Mirror) release(f *fill) {
	m.mu.Lock()
	defer m.mu.Unlock()
	if f.users--; f.users > 0 {
		return
	}
	if state, _ := f.look(); state.file != nil {
		_ = state.file.Close() // It was only read.
	}
}

// forget lets nobody else join a fill.
func (m *Mirror) forget(f *fill) {
	m.mu.Lock()
	defer m.mu.Unlock()
	if m.fills[f.blob.Digest] == f {
		delete(m.fills, f.blob.Digest)
	}
}

func (m *Mirror) produce(ctx context.Context, f *fill) {
	err := m.write(ctx, f)
	if disk.IsFull(err) {
		progress.Warnf(ctx, "passing blob %s straight through: %v", image.Short(f.blob.Digest), err)
		m.cache.trim(math.MaxInt64)
		err = errNoFile
	}
	if err != nil || m.cache != nil {
		m.forget(f)
		defer m.release(f)
	} else {
		m.keepAWhile(f)
	}
	f.change(func(s *fillState) { s.whole, s.err = err == nil, err })
}

func (m *Mirror) keepAWhile(f *fill) {
	m.mu.Lock()
	defer m.mu.Unlock()
	f.expire = time.NewTimer(keepUnread)
	m.background.Go(func() {
		select {
		case <-f.expire.C:
		case <-m.ctx.Done():
		}
		m.forget(f)
		m.release(f)
	})
}

// write makes the file: by rebuilding the blob if it can, and else by downloading it.
func (m *Mirror) write(ctx context.Context, f *fill) error {
	u := f.blob.update
	if u != nil {
		select {
		case <-u.prepared:
		case <-f.direct:
			u = nil
		}
	}
	if file := m.cache.open(ctx, f.blob.Descriptor); file != nil { // as another fill has just left it
		f.change(func(s *fillState) { s.file = file })
		return nil
	}
	if u != nil {
		err := m.writeFile(f, func(w io.Writer) error { return u.restore(ctx, f.blob.Digest, w) })
		if err == nil || ctx.Err() != nil {
			return err
		}
		if !errors.Is(err, image.ErrNoBlob) {
			m.metrics.rebuildFailures.Add(1)
			progress.Warnf(ctx, "downloading layer %s of %s, since it could not be rebuilt: %v", image.Short(f.blob.Digest), u.name, err)
		}
	}
	if !f.needsFile.Load() {
		return errNoFile
	}
	if err := m.downloading.Acquire(ctx, 1); err != nil {
		return err
	}
	defer m.downloading.Release(1)
	stream, err := m.openUpstream(ctx, f.blob)
	if err != nil {
		return err
	}
	defer stream.Close()
	return m.writeFile(f, func(w io.Writer) error {
		_, err := io.Copy(arrivals{w, f}, stream)
		return err
	})
}

// writeFile gives the fill a new file, and on a gateway keeps that in the cache.
func (m *Mirror) writeFile(f *fill, write func(io.Writer) error) error {
	out, reading, err := m.newFile(f.blob.Descriptor)
	if err != nil {
		return fmt.Errorf("%w: %w", errNoFile, err)
	}
	defer out.Discard()
	f.change(func(s *fillState) {
		if s.file != nil {
			_ = s.file.Close() // Nobody has read what a failed rebuilding left.
		}
		s.file = reading
	})
	if err := write(m.scratch.Guard().Writer(out)); err != nil {
		return err
	}
	m.cache.keep(out, f.blob.Descriptor)
	return nil
}

// newFile returns a nameless file, and a handle that reads it and outlasts it.
func (m *Mirror) newFile(blob v1.Descriptor) (*disk.Pending, *os.File, error) {
	if err := disk.MkdirAll(m.scratch.Dir, 0o700); err != nil {
		return nil, nil, err
	}
	out, err := disk.NewPending(filepath.Join(m.scratch.Dir, blob.Digest.Encoded()), 0o600)
	if err != nil {
		return nil, nil, err
	}
	fd, err := unix.FcntlInt(out.Fd(), unix.F_DUPFD_CLOEXEC, 0)
	if err != nil {
		out.Discard()
		return nil, nil, err
	}
	return out, os.NewFile(uintptr(fd), out.Name()), nil
}

// arrivals tells a fill's followers of what has been written.
type arrivals struct {
	w    io.Writer
	fill *fill
}

func (a arrivals) Write(p []byte) (int, error) {
	n, err := a.w.Write(p)
	a.fill.change(func(s *fillState) { s.arrived += int64(n) })
	if err != nil {
		return n, fmt.Errorf("%w: %w", errNoFile, err)
	}
	return n, nil
}
