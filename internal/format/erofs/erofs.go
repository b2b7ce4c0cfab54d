// Package erofs owns the writing of uncompressed EROFS images, of two kinds:
// composefs images, which hold metadata and name each file's content, and
// whole filesystems. Equal trees give equal bytes.
//
// Both kinds are a superblock, then the inodes with their xattrs and inline
// tails, then the xattrs that inodes share, then whole blocks of data. They
// differ in what goes inline and in where each inode is put.
package erofs

import (
	"io"
	"time"

	"github.com/sheaf/sheaf/internal/format/fsverity"
)

// BlockSize is the size of a block in every image written here.
const BlockSize = 4096

// The limits of the format. A tree that passes one is refused, with the path.
const (
	maxName       = 255           // bytes of a file's name, or of an xattr's after its namespace
	maxTarget     = BlockSize - 1 // bytes of a symlink's target
	maxXattrValue = 1<<16 - 1
	maxXattrArea  = xattrHeaderSize + 4*(1<<16-2) // bytes of one inode's xattrs
	maxMajor      = 1<<12 - 1
	maxMinor      = 1<<20 - 1
	maxBlocks     = 1<<32 - 1                 // in an image: 16 TiB
	maxFileSize   = BlockSize / 4 << maxChunk // one block of chunk addresses: 8 PiB
)

// Inode is a file to be written. All names of one file share one
// *Inode. The writers change nothing in it.
type Inode struct {
	Mode         uint32 // st_mode, with the file type
	UID, GID     uint32
	Major, Minor uint32 // of a device
	Mtime        time.Time
	Xattrs       []Xattr           // in any order, no name twice
	Target       string            // of a symlink
	Children     map[string]*Inode // of a directory

	Size int64                // of a regular file
	Open func() (File, error) // its content; needed wherever that goes into the image
	// Backing, if set, keeps the content out of a composefs image.
	Backing *Backing
}

// Xattr is an extended attribute. Its value is bytes.
type Xattr struct{ Name, Value string }

// File is the open content of a regular file.
type File interface {
	io.ReaderAt
	io.Closer
}

// Backing tells overlayfs where a file's content is.
type Backing struct {
	Path   string          // below the objects directory; without one, the file reads as zeros
	Digest fsverity.Digest // what that file must measure; may be zero
}

// The file types of st_mode.
const (
	typeMask    = 0o170000
	typeFIFO    = 0o010000
	typeChar    = 0o020000
	typeDir     = 0o040000
	typeBlock   = 0o060000
	typeRegular = 0o100000
	typeSymlink = 0o120000
	typeSocket  = 0o140000
)

func (n *Inode) fileType() uint32 { return n.Mode & typeMask }

func roundUp(n, unit int64) int64 { return (n + unit - 1) / unit * unit }
