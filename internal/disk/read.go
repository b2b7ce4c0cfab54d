package disk

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
)

// ReadAtMost reads all of r, unless that is more than limit bytes.
func ReadAtMost(r io.Reader, limit int64) ([]byte, error) {
	data, err := io.ReadAll(io.LimitReader(r, limit+1))
	if int64(len(data)) > limit {
		return nil, fmt.Errorf("larger than the limit of %d bytes", limit)
	}
	return data, err
}

// ReadFileAtMost is ReadAtMost for a file that a user names, which may be a pipe.
// Every error names the file.
func ReadFileAtMost(path string, limit int64) ([]byte, error) {
	f, err := os.Open(path)
	if err != nil {
		return nil, err
	}
	defer f.Close()
	data, err := ReadAtMost(f, limit)
	if _, named := errors.AsType[*fs.PathError](err); err != nil && !named {
		err = fmt.Errorf("%s is %w", path, err)
	}
	return data, err
}
