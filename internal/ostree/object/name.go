// Package object encodes and checks the four kinds of ostree object: commits,
// dirtrees, dirmetas and content. It touches no repository.
//
// ostree stores its integers big-endian inside little-endian GVariants; that
// stays inside this package, but for Swap32 and Swap64.
//
// Limits: a metadata object is at most MaxMetadataSize bytes, a content header
// at most MaxHeaderSize, a symlink target at most MaxTargetLen, and directories
// nest at most MaxDepth deep.
package object

import (
	"bytes"
	"crypto/sha256"
	"encoding/hex"
	"fmt"
	"math/bits"
	"strings"

	"github.com/sheaf/sheaf/internal/format/gvariant"
)

const (
	// MaxMetadataSize is ostree's own limit, which also holds for summaries and superblocks.
	MaxMetadataSize = 128 << 20
	// MaxHeaderSize leaves room for many xattrs of the kernel's 64 KiB each.
	MaxHeaderSize = 4 << 20
	// MaxTargetLen is the longest symlink target that Linux accepts.
	MaxTargetLen = 4095
	// MaxDepth is where ostree itself gives up on a tree.
	MaxDepth = 256
)

// Checksum is the SHA-256 that names an object. The zero value means none.
type Checksum [sha256.Size]byte

// Sum returns the checksum of a metadata object.
func Sum(data []byte) Checksum { return sha256.Sum256(data) }

// ParseChecksum reads 64 lower-case hex digits.
func ParseChecksum(s string) (Checksum, error) {
	var c Checksum
	if len(s) != 2*len(c) || !IsHex(s) {
		return c, fmt.Errorf("%.80q is not a checksum of 64 hex digits", s)
	}
	_, err := hex.Decode(c[:], []byte(s))
	return c, err
}

// IsHex reports whether s could be the start of a checksum.
func IsHex(s string) bool { return s != "" && strings.Trim(s, "0123456789abcdef") == "" }

// ChecksumOf reads a checksum stored as a byte array.
func ChecksumOf(v gvariant.Value) (Checksum, error) {
	if !v.Is("ay") || len(v.Data()) != sha256.Size {
		return Checksum{}, fmt.Errorf("checksum of %d bytes", len(v.Data()))
	}
	return Checksum(v.Data()), nil
}

// OptionalChecksumOf is ChecksumOf for fields where an empty array means none.
func OptionalChecksumOf(v gvariant.Value) (Checksum, error) {
	if len(v.Data()) == 0 {
		return Checksum{}, nil
	}
	return ChecksumOf(v)
}

// Value returns the checksum as a byte array, which is empty if there is none.
func (c Checksum) Value() gvariant.Value {
	if c.IsZero() {
		return gvariant.Bytes(nil)
	}
	return gvariant.Bytes(c[:])
}

// IsZero reports whether c stands for no object.
func (c Checksum) IsZero() bool { return c == Checksum{} }

// Compare orders checksums as their hex forms sort.
func (c Checksum) Compare(other Checksum) int { return bytes.Compare(c[:], other[:]) }

func (c Checksum) String() string { return hex.EncodeToString(c[:]) }

// MarshalText writes the checksum in hex.
func (c Checksum) MarshalText() ([]byte, error) { return hex.AppendEncode(nil, c[:]), nil }

// Type is the kind of an object, numbered as in static deltas.
type Type byte

// The object types. CommitMeta is a commit's detached metadata: it is named
// after the commit and not after its own bytes.
const (
	TypeFile       Type = 1
	TypeDirTree    Type = 2
	TypeDirMeta    Type = 3
	TypeCommit     Type = 4
	TypeCommitMeta Type = 6
)

var extensions = map[Type]string{
	TypeFile: "file", TypeDirTree: "dirtree", TypeDirMeta: "dirmeta", TypeCommit: "commit", TypeCommitMeta: "commitmeta",
}

func (t Type) String() string { return extensions[t] }

// Name identifies an object.
type Name struct {
	Checksum Checksum
	Type     Type
}

// As names the object of the given type that has this checksum.
func (c Checksum) As(t Type) Name { return Name{c, t} }

// ParseName reads CHECKSUM.TYPE. It takes the archive mode's "filez" as "file".
func ParseName(s string) (Name, bool) {
	sum, ext, _ := strings.Cut(s, ".")
	c, err := ParseChecksum(sum)
	for t, known := range extensions {
		if ext == known || t == TypeFile && ext == "filez" {
			return Name{c, t}, err == nil
		}
	}
	return Name{}, false
}

func (n Name) String() string { return n.Checksum.String() + "." + n.Type.String() }

// MarshalText writes the name as CHECKSUM.TYPE.
func (n Name) MarshalText() ([]byte, error) { return []byte(n.String()), nil }

// Path returns the object's place below a repository's objects directory.
func (n Name) Path(archive bool) string {
	s := n.String()
	if archive && n.Type == TypeFile {
		s += "z"
	}
	return s[:2] + "/" + s[2:]
}

// Verify compares the checksum that an object's bytes have with its name.
func (n Name) Verify(actual Checksum) error {
	if actual != n.Checksum {
		return fmt.Errorf("its bytes have checksum %s", actual)
	}
	return nil
}

// Swap32 converts between a number and its big-endian form in a GVariant.
func Swap32(n uint32) uint32 { return bits.ReverseBytes32(n) }

// Swap64 converts between a number and its big-endian form in a GVariant.
func Swap64(n uint64) uint64 { return bits.ReverseBytes64(n) }
