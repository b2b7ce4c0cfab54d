// Package tree owns an image's filesystem: its layers merged into one tree of
// metadata in memory, with the file bodies left where they are. Paths are byte
// strings, relative to the root, with no "." or ".." in them; "" is the root.
package tree

import (
	"maps"
	"slices"
	"time"
)

// Mode is st_mode: a file type and permission bits.
type Mode uint32

// The file types.
const (
	FIFO     Mode = 0o010000
	Char     Mode = 0o020000
	Dir      Mode = 0o040000
	Block    Mode = 0o060000
	Regular  Mode = 0o100000
	Symlink  Mode = 0o120000
	Socket   Mode = 0o140000
	typeMask Mode = 0o170000
)

// Type returns the file type alone.
func (m Mode) Type() Mode { return m & typeMask }

// Perm returns the permission bits, with setuid, setgid and sticky.
func (m Mode) Perm() uint32 { return uint32(m & 0o7777) }

// Xattr is an extended attribute. Its value is bytes.
type Xattr struct{ Name, Value string }

// Inode is a file. The names of a hardlinked file share one *Inode.
type Inode struct {
	Mode         Mode
	UID, GID     uint32
	Major, Minor uint32 // of a device
	Mtime        time.Time
	Xattrs       []Xattr           // sorted by name
	Target       string            // of a symlink
	Body         Body              // of a regular file, and never nil there
	Children     map[string]*Inode // of a directory
}

// NewDir returns the directory that stands in for one that no layer describes.
func NewDir() *Inode {
	return &Inode{Mode: Dir | 0o755, Mtime: time.Unix(0, 0), Children: map[string]*Inode{}}
}

// IsDir reports whether n is a directory.
func (n *Inode) IsDir() bool { return n.Mode.Type() == Dir }

// IsRegular reports whether n is a regular file.
func (n *Inode) IsRegular() bool { return n.Mode.Type() == Regular }

// Size is the length of a regular file, and 0 for any other.
func (n *Inode) Size() int64 {
	if n.Body == nil {
		return 0
	}
	return n.Body.Size()
}

// Names lists a directory in byte order.
func (n *Inode) Names() []string { return slices.Sorted(maps.Keys(n.Children)) }
