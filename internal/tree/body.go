package tree

import (
	"bytes"
	"context"
	"io"
	"sync"

	"github.com/sheaf/sheaf/internal/disk"
	"github.com/sheaf/sheaf/internal/format/fsverity"
	"github.com/sheaf/sheaf/internal/progress"
)

// Body is the content of a regular file. It is safe for concurrent use.
type Body interface {
	Size() int64
	Open() (File, error)
}

// File is an open Body.
type File interface {
	io.Reader
	io.ReaderAt
	io.Closer
}

// Object is a Body that is a whole file in the pool, and so can be reflinked.
// In a tree from the store, every body over MaxInline bytes is one.
type Object interface {
	Body
	Digest() fsverity.Digest
	Path() string
}

// MaxInline is the size up to which composefs keeps a body with the metadata.
const MaxInline = 64

// Inline is a Body held in memory.
type Inline []byte

// Size returns the length of the body.
func (b Inline) Size() int64 { return int64(len(b)) }

// Open never fails.
func (b Inline) Open() (File, error) { return Section{bytes.NewReader(b), 0, b.Size()}.Open() }

// Section is a Body that is a part of a file that stays open.
type Section struct {
	In     io.ReaderAt
	Offset int64
	Length int64
}

// Size returns the length of the body.
func (s Section) Size() int64 { return s.Length }

// Open never fails.
func (s Section) Open() (File, error) {
	return sectionFile{io.NewSectionReader(s.In, s.Offset, s.Length)}, nil
}

type sectionFile struct{ *io.SectionReader }

func (sectionFile) Close() error { return nil }

// OnDisk is a Body that is a whole file of this machine.
type OnDisk struct {
	Path   string
	Length int64
}

// Size returns the length of the body.
func (d OnDisk) Size() int64 { return d.Length }

// Open opens the file.
func (d OnDisk) Open() (File, error) { return disk.Open(d.Path) }

var copyBuffers = sync.Pool{New: func() any { return new([256 << 10]byte) }}

// Copy writes a whole body to w. That verifies an Object.
func Copy(ctx context.Context, w io.Writer, b Body) error {
	f, err := b.Open()
	if err != nil {
		return err
	}
	defer f.Close()
	buffer := copyBuffers.Get().(*[256 << 10]byte)
	defer copyBuffers.Put(buffer)
	_, err = io.CopyBuffer(w, progress.Reader(ctx, nil, f), buffer[:])
	return err
}

// ReadAll returns a whole body. The caller bounds its size.
func ReadAll(b Body) ([]byte, error) {
	f, err := b.Open()
	if err != nil {
		return nil, err
	}
	defer f.Close()
	data := make([]byte, b.Size())
	_, err = io.ReadFull(f, data)
	return data, err
}
