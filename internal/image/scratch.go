package image

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"runtime"

	v1 "github.com/opencontainers/image-spec/specs-go/v1"

	"github.com/sheaf/sheaf/internal/disk"
	"github.com/sheaf/sheaf/internal/memory"
	"github.com/sheaf/sheaf/internal/progress"
)

// Scratch is what a job may use for its intermediate results.
type Scratch struct {
	// Dir is a directory on the filesystem of the job's destination. Files there
	// have no names, so none is ever left behind.
	Dir string
	// Reserve is the free space to leave there; disk.DefaultReserve if 0.
	Reserve int64
	// Jobs is how many cores to use; all if 0.
	Jobs int
	// Memory is shared by all jobs that have it. If nil, each job may use what is free.
	Memory *memory.Budget
}

// Workers is Jobs, with the default filled in.
func (s Scratch) Workers() int { return cmp.Or(max(s.Jobs, 0), runtime.GOMAXPROCS(0)) }

// Guard returns a guard of the reserve.
func (s Scratch) Guard() *disk.Guard {
	return disk.NewGuard(cmp.Or(s.Dir, "."), cmp.Or(s.Reserve, disk.DefaultReserve))
}

// File returns an empty nameless file.
func (s Scratch) File() (*disk.File, error) {
	f, err := disk.Scratch(cmp.Or(s.Dir, "."))
	if err != nil {
		return nil, fmt.Errorf("make a temporary file: %w", err)
	}
	return f, nil
}

// Spool copies r to a nameless file, and returns it and its size.
func (s Scratch) Spool(r io.Reader) (*disk.File, int64, error) {
	f, err := s.File()
	if err != nil {
		return nil, 0, err
	}
	n, err := io.CopyBuffer(s.Guard().Writer(f), r, make([]byte, 256<<10))
	if err != nil {
		return nil, 0, errors.Join(err, f.Close())
	}
	return f, n, nil
}

// OpenRandom verifies a blob and gives random access to it: in place if it is a
// file, and else through scratch space. It is valid until the closer is closed.
func OpenRandom(ctx context.Context, src BlobSource, desc v1.Descriptor, scratch Scratch) (*io.SectionReader, io.Closer, error) {
	r, err := src.Blob(ctx, desc)
	if err != nil {
		return nil, nil, err
	}
	verified := VerifyBlob(progress.Reader(ctx, nil, r), desc)
	if data, ok := r.(io.ReaderAt); ok {
		size, err := io.Copy(io.Discard, verified)
		if err != nil {
			return nil, nil, errors.Join(err, r.Close())
		}
		return io.NewSectionReader(data, 0, size), r, nil
	}
	defer r.Close()
	spool, size, err := scratch.Spool(verified)
	if err != nil {
		return nil, nil, err
	}
	return io.NewSectionReader(spool, 0, size), spool, nil
}
