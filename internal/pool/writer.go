package pool

import (
	"bytes"
	"context"
	"errors"
	"io"
	"os"
	"strconv"
	"sync"

	"github.com/sheaf/sheaf/internal/disk"
	"github.com/sheaf/sheaf/internal/format/fsverity"
	"github.com/sheaf/sheaf/internal/progress"
)

// bufferSize is the size up to which a body is hashed before it is written, so
// that one which the pool has costs no write.
const bufferSize = 1 << 20

var buffers = sync.Pool{New: func() any { return new([bufferSize]byte) }}

// objectWriter stages objects for one goroutine.
type objectWriter struct {
	txn    *Txn
	dir    string
	count  int
	hash   *fsverity.Hash
	buffer *[bufferSize]byte
}

func (t *Txn) newWriter() (*objectWriter, error) {
	dir, err := t.newDir()
	if err != nil {
		return nil, err
	}
	return &objectWriter{txn: t, dir: dir, hash: fsverity.New(t.pool.algorithm), buffer: buffers.Get().(*[bufferSize]byte)}, nil
}

func (w *objectWriter) close() { buffers.Put(w.buffer) }

// AddObject adds the size bytes of r as an object.
func (t *Txn) AddObject(ctx context.Context, r io.Reader, size int64) (fsverity.Digest, error) {
	w, err := t.newWriter()
	if err != nil {
		return fsverity.Digest{}, err
	}
	defer w.close()
	return w.put(ctx, r, size, nil)
}

// put stages the size bytes of r, unless the pool has them. A donor, if not
// nil, opens a file that probably has the same content.
func (w *objectWriter) put(ctx context.Context, r io.Reader, size int64, donor func() (*os.File, error)) (fsverity.Digest, error) {
	var out *stagedFile
	defer func() { out.drop() }()
	var d fsverity.Digest
	r = progress.Reader(ctx, nil, r)
	for left := size; d.IsZero(); {
		chunk := w.buffer[:min(left, bufferSize)]
		if _, err := io.ReadFull(r, chunk); err != nil {
			return d, err
		}
		_, _ = w.hash.Write(chunk)
		if left -= int64(len(chunk)); left == 0 {
			if d = w.hash.Finish(); w.txn.has(ctx, d, size) {
				return d, nil
			}
		}
		var err error
		if out == nil {
			if out, err = w.create(size, donor); err != nil {
				return d, err
			}
		}
		if err := out.write(chunk); err != nil {
			return d, err
		}
	}
	if err := out.finish(); err != nil {
		return d, err
	}
	w.txn.stage(d, out.Name(), out.stats)
	out = nil
	return d, nil
}

// stagedFile is an object being written.
type stagedFile struct {
	*disk.File
	guard  *disk.Guard
	stats  Stats
	offset int64
	end    int64 // of what has been written
}

func (w *objectWriter) create(size int64, donor func() (*os.File, error)) (*stagedFile, error) {
	w.count++
	f, err := disk.Create(w.dir+"/"+strconv.Itoa(w.count), 0o644)
	if err != nil {
		return nil, err
	}
	out := &stagedFile{File: f, guard: w.txn.guard, stats: Stats{Bytes: size}}
	if donor != nil {
		err = out.adopt(donor)
	}
	return out, err
}

// adopt clones the donor, if that can be done. From then on write compares.
func (f *stagedFile) adopt(donor func() (*os.File, error)) error {
	src, err := donor()
	if err != nil {
		return nil //nolint:nilerr // the bytes are copied instead
	}
	defer src.Close()
	if info, err := src.Stat(); err != nil || !info.Mode().IsRegular() || info.Size() != f.stats.Bytes {
		return nil //nolint:nilerr // the same
	}
	if err = f.Clone(src); errors.Is(err, disk.ErrNoReflink) {
		f.stats.Unshared = f.stats.Bytes
		return nil
	}
	f.stats.Cloned, f.end = f.stats.Bytes, f.stats.Bytes
	return err
}

var zeros [bufferSize]byte

func (f *stagedFile) write(chunk []byte) error {
	at := f.offset
	f.offset += int64(len(chunk))
	if f.stats.Cloned > 0 {
		if f.holds(chunk, at) {
			return nil
		}
	} else if bytes.Equal(chunk, zeros[:]) {
		return nil // leaves a hole
	}
	if err := f.guard.Spend(int64(len(chunk)) + fsverity.BlockSize); err != nil {
		return err
	}
	f.end = max(f.end, f.offset)
	_, err := f.WriteAt(chunk, at)
	return err
}

func (f *stagedFile) holds(chunk []byte, at int64) bool {
	held := buffers.Get().(*[bufferSize]byte)
	defer buffers.Put(held)
	n, _ := f.ReadAt(held[:len(chunk)], at)
	return bytes.Equal(held[:n], chunk)
}

func (f *stagedFile) finish() error {
	if f.end < f.offset {
		if err := f.Truncate(f.offset); err != nil {
			return err
		}
	}
	if f.offset >= bufferSize/4 {
		f.StartWriteback()
	}
	return f.Close()
}

// drop frees the space of a file that is not needed. It may be called on nil.
func (f *stagedFile) drop() {
	if f != nil {
		_ = f.Close()
		_ = os.Remove(f.Name())
	}
}
