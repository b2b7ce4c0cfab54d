package pool

import (
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"

	"github.com/sheaf/sheaf/internal/disk"
	"github.com/sheaf/sheaf/internal/format/fsverity"
	"github.com/sheaf/sheaf/internal/progress"
	"github.com/sheaf/sheaf/internal/tree"
)

// ErrDamaged says that something in the pool is missing or is not what its name promises.
var ErrDamaged = errors.New("the pool is damaged")

func damagedObject(d fsverity.Digest, what string) error {
	return fmt.Errorf("object %.12s %s: %w", d, what, ErrDamaged)
}

// Object returns the body that is stored as d. Reading it from start to end
// verifies it; ReadAt does not.
func (p *Pool) Object(d fsverity.Digest, size int64) tree.Object { return &object{p, d, size} }

type object struct {
	pool   *Pool
	digest fsverity.Digest
	size   int64
}

func (o *object) Size() int64             { return o.size }
func (o *object) Digest() fsverity.Digest { return o.digest }
func (o *object) Path() string            { return o.pool.ObjectPath(o.digest) }

func (o *object) Open() (tree.File, error) {
	f, err := o.pool.openObject(o.digest)
	if err != nil {
		return nil, err
	}
	return &objectFile{file: f, digest: o.digest, left: o.size}, nil
}

func (p *Pool) openObject(d fsverity.Digest) (*os.File, error) {
	f, err := disk.Open(p.ObjectPath(d))
	if errors.Is(err, fs.ErrNotExist) {
		return nil, damagedObject(d, "is missing")
	}
	return f, err
}

type objectFile struct {
	file   *os.File
	digest fsverity.Digest
	left   int64
	hash   *fsverity.Hash
	err    error
}

// Read withholds the last bytes unless the whole is right, so that a reader
// that knows the size cannot miss the error.
func (f *objectFile) Read(p []byte) (int, error) {
	if f.err != nil || f.left == 0 {
		return 0, errOrEOF(f.err)
	}
	if f.hash == nil {
		f.hash = fsverity.New(f.digest.Algorithm())
	}
	n, err := f.file.Read(p[:min(int64(len(p)), f.left)])
	_, _ = f.hash.Write(p[:n])
	f.left -= int64(n)
	if err == io.EOF || (f.left == 0 && f.hash.Finish() != f.digest) {
		f.err = damagedObject(f.digest, "has the wrong content")
		return 0, f.err
	}
	return n, err
}

func errOrEOF(err error) error {
	if err == nil {
		return io.EOF
	}
	return err
}

func (f *objectFile) ReadAt(p []byte, off int64) (int, error) { return f.file.ReadAt(p, off) }
func (f *objectFile) Close() error                            { return f.file.Close() }

// VerifyObject reads the object d whole, and fails unless it has that digest.
// The task may be nil.
func (p *Pool) VerifyObject(ctx context.Context, d fsverity.Digest, task progress.Task) error {
	f, err := p.openObject(d)
	if err != nil {
		return err
	}
	defer f.Close()
	buffer := buffers.Get().(*[bufferSize]byte)
	defer buffers.Put(buffer)
	hash := fsverity.New(d.Algorithm())
	if _, err := io.CopyBuffer(hash, progress.Reader(ctx, task, f), buffer[:]); err != nil {
		return err
	}
	if hash.Finish() != d {
		return damagedObject(d, "has the wrong content")
	}
	return nil
}

// OSFile gives the open object to a reflink, sparing a second open by its Path.
func (f *objectFile) OSFile() *os.File { return f.file }
