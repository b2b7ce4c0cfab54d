package bridge

import (
	"fmt"
	"io"
	"io/fs"

	"github.com/sheaf/sheaf/internal/delta/codec"
	"github.com/sheaf/sheaf/internal/image"
)

// Files presents a filesystem as a delta's old files. A file that cannot be read
// at an offset is copied to scratch space.
func Files(fsys fs.FS, scratch image.Scratch) codec.Files { return files{fsys, scratch} }

type files struct {
	fsys    fs.FS
	scratch image.Scratch
}

func (f files) Open(path string) (codec.File, error) {
	// Look first: opening a device has effects, and opening a FIFO waits.
	info, err := fs.Stat(f.fsys, path)
	if err != nil {
		return nil, err
	}
	if !info.Mode().IsRegular() {
		return nil, fmt.Errorf("not a regular file: %w", fs.ErrNotExist)
	}
	file, err := f.fsys.Open(path)
	if err != nil {
		return nil, err
	}
	if at, ok := file.(io.ReaderAt); ok {
		return codec.NewFile(at, info.Size(), file), nil
	}
	defer file.Close()
	spool, size, err := f.scratch.Spool(file)
	if err != nil {
		return nil, err
	}
	return codec.NewFile(spool, size, spool), nil
}
