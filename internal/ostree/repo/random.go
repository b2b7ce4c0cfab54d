package repo

import (
	"bufio"
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"

	"github.com/sheaf/sheaf/internal/disk"
	"github.com/sheaf/sheaf/internal/ostree/object"
	"github.com/sheaf/sheaf/internal/progress"
)

// inflateInMemory is the size up to which OpenRandom needs no scratch file.
const inflateInMemory = 4 << 20

// Random is a regular file's content, checked already, with random access.
type Random struct {
	*io.SectionReader
	io.Closer
}

// OpenRandom opens a regular file after reading it through. An archive's large
// objects are unpacked into a nameless file in scratchDir.
func (r *Repo) OpenRandom(ctx context.Context, sum object.Checksum, scratchDir string) (*Random, error) {
	c, err := r.OpenFile(sum)
	if err != nil {
		return nil, err
	}
	if !c.IsRegular() {
		return nil, errors.Join(fmt.Errorf("object %s is not a regular file", c.name), c.Close())
	}
	checked := progress.Reader(ctx, nil, c)
	if f := c.File(); f != nil {
		if _, err := Copy(io.Discard, checked); err != nil {
			return nil, errors.Join(err, c.Close())
		}
		return &Random{io.NewSectionReader(f, 0, c.Size), c}, nil
	}
	defer c.Close()
	if c.Size <= inflateInMemory {
		data, err := readExactly(checked, make([]byte, c.Size+1))
		return &Random{io.NewSectionReader(bytes.NewReader(data), 0, c.Size), io.NopCloser(nil)}, err
	}
	return r.Spool(scratchDir, func(w io.Writer) error {
		_, err := Copy(w, checked)
		return err
	})
}

// Spool keeps what write produces in a nameless file in dir. It stops before the
// filesystem is full.
func (r *Repo) Spool(dir string, write func(io.Writer) error) (*Random, error) {
	f, err := disk.Scratch(dir)
	if err != nil {
		return nil, err
	}
	buffered := bufio.NewWriterSize(disk.NewGuard(dir, r.Reserve).Writer(f), bufferSize)
	if err = write(buffered); err == nil {
		err = buffered.Flush()
	}
	size, seekErr := f.Seek(0, io.SeekCurrent)
	if err = errors.Join(err, seekErr); err != nil {
		return nil, errors.Join(err, f.Close())
	}
	return &Random{io.NewSectionReader(f, 0, size), f}, nil
}
