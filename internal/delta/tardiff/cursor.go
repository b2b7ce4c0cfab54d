package tardiff

import (
	"fmt"

	"github.com/sheaf/sheaf/internal/delta/codec"
	"github.com/sheaf/sheaf/internal/delta/match"
)

// readAhead saves a system call for each of many short operations.
const readAhead = 32 << 10

// A cursor is the current source file and the position in it.
type cursor struct {
	files  codec.Files
	path   string
	file   codec.File
	offset int64

	space    [readAhead]byte
	buffered []byte // the file's bytes from offset at
	at       int64
}

func (c *cursor) open(path string) error {
	c.offset = 0
	if c.file != nil && path == c.path {
		return nil
	}
	if err := c.close(); err != nil {
		return err
	}
	file, err := c.files.Open(path)
	if err != nil {
		return err
	}
	c.path, c.file = path, file
	return nil
}

func (c *cursor) close() error {
	file := c.file
	c.file, c.buffered = nil, nil
	if file == nil {
		return nil
	}
	return file.Close()
}

// next consumes between 1 and n bytes, which stay valid until the next call.
func (c *cursor) next(n int) ([]byte, error) {
	if c.offset < c.at || c.offset-c.at >= int64(len(c.buffered)) {
		c.at, c.buffered = c.offset, c.space[:min(max(c.file.Size()-c.offset, 1), readAhead)]
		if err := c.readAt(c.buffered, c.offset); err != nil {
			c.buffered = nil
			return nil, err
		}
	}
	data := c.buffered[c.offset-c.at:]
	data = data[:min(n, len(data))]
	c.offset += int64(len(data))
	return data, nil
}

// read consumes at least one byte into p.
func (c *cursor) read(p []byte) (int, error) {
	if len(p) < readAhead/4 {
		data, err := c.next(len(p))
		return copy(p, data), err
	}
	if err := c.readAt(p, c.offset); err != nil {
		return 0, err
	}
	c.offset += int64(len(p))
	return len(p), nil
}

// whole consumes the file from its start to its end.
func (c *cursor) whole() ([]byte, error) {
	if c.file.Size() > maxDictionary {
		return nil, fmt.Errorf("old file %q exceeds the limit of %d bytes for a zstd dictionary", c.path, maxDictionary)
	}
	data := make([]byte, c.file.Size())
	c.offset = c.file.Size()
	return data, c.readAt(data, 0)
}

func (c *cursor) readAt(p []byte, offset int64) error {
	if offset > c.file.Size()-int64(len(p)) {
		return fmt.Errorf("old file %q is shorter than the delta expects: it is damaged or from another image", c.path)
	}
	if err := match.ReadFull(c.file, p, offset); err != nil {
		return fmt.Errorf("read old file %q: %w", c.path, err)
	}
	return nil
}
