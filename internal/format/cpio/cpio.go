// Package cpio owns the "newc" archive format, as the Linux kernel reads it
// from an initramfs: a writer whose output depends only on what it is given,
// and a reader that finds the members of archives held in memory.
package cpio

// The limits of the format as the kernel reads it.
const (
	MaxName = 4095      // bytes in a member's name
	MaxSize = 1<<32 - 1 // bytes in a member's body
)

// Mode is st_mode: a file type and permission bits.
type Mode uint32

// The file types that an initramfs needs. The body of a Symlink is its target.
const (
	Char     Mode = 0o020000
	Dir      Mode = 0o040000
	Regular  Mode = 0o100000
	Symlink  Mode = 0o120000
	typeMask Mode = 0o170000
)

// Type returns the file type alone.
func (m Mode) Type() Mode { return m & typeMask }

// Header describes a member.
type Header struct {
	Name         string
	Mode         Mode
	UID, GID     uint32
	Mtime        uint32 // seconds since 1970
	Major, Minor uint32 // of a device
}

const (
	magic    = "070701"
	magicCRC = "070702" // the same layout, with a sum of the body in the last field
	trailer  = "TRAILER!!!"
)

// A header is the magic and then these fields, each as eight hex digits.
const (
	fieldInode = iota
	fieldMode
	fieldUID
	fieldGID
	fieldLinks
	fieldMtime
	fieldSize
	_ // the major and
	_ // minor number of the filesystem
	fieldMajor
	fieldMinor
	fieldNameSize
	_ // the checksum
	fieldCount

	fieldWidth = 8
	headerSize = len(magic) + fieldCount*fieldWidth
)

// padding is how many bytes bring n up to a multiple of four.
func padding(n int) int { return -n & 3 }
