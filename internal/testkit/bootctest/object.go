package bootctest

import (
	"archive/tar"
	"crypto/sha256"
	"encoding/binary"
	"encoding/hex"
	"fmt"
	"maps"
	"math/bits"
	"slices"
	"strings"

	"golang.org/x/sys/unix"

	"github.com/sheaf/sheaf/internal/format/gvariant"
	"github.com/sheaf/sheaf/internal/testkit"
)

const (
	paxXattr     = "SCHILY.xattr."
	selinuxXattr = "security.selinux"
)

var (
	xattrType     = gvariant.MustType("(ayay)")
	xattrListType = gvariant.MustType("a(ayay)")
	fileType      = gvariant.MustType("(say)")
	subdirType    = gvariant.MustType("(sayay)")
	metadataType  = gvariant.MustType("{sv}")
)

// checksum is the name of an ostree object.
type checksum [sha256.Size]byte

// checksumOf names a dirtree, dirmeta or commit.
func checksumOf(v gvariant.Value) checksum { return sha256.Sum256(v.Data()) }

func parseChecksum(text string) (checksum, error) {
	sum, err := hex.DecodeString(text)
	if err != nil || len(sum) != sha256.Size {
		return checksum{}, fmt.Errorf("%q is not an ostree checksum", text)
	}
	return checksum(sum), nil
}

func (c checksum) String() string { return hex.EncodeToString(c[:]) }

func (c checksum) value() gvariant.Value { return gvariant.Bytes(c[:]) }

// path is where a repository keeps the object of a kind, such as "dirtree".
func (c checksum) path(kind string) string {
	name := c.String()
	return "objects/" + name[:2] + "/" + name[2:] + "." + kind
}

func bigEndian[T int | int64](n T) gvariant.Value {
	return gvariant.Uint32(bits.ReverseBytes32(uint32(n)))
}

// xattrsOf lists an entry's extended attributes as ostree does: sorted, each name with a final NUL.
func xattrsOf(e testkit.Entry) gvariant.Value {
	var list []gvariant.Value
	for _, key := range slices.Sorted(maps.Keys(e.PAXRecords)) {
		if name, ok := strings.CutPrefix(key, paxXattr); ok {
			list = append(list, gvariant.Tuple(gvariant.Bytes([]byte(name+"\x00")), gvariant.Bytes([]byte(e.PAXRecords[key]))))
		}
	}
	return gvariant.Array(xattrType, list...)
}

// contentChecksum names a file or symlink by its owner, mode, extended attributes and content.
func contentChecksum(e testkit.Entry, xattrs gvariant.Value) checksum {
	mode := unix.S_IFREG | e.Mode&0o7777
	if e.Typeflag == tar.TypeSymlink {
		mode = unix.S_IFLNK | 0o777
	}
	device := gvariant.Uint32(0)
	header := gvariant.Tuple(bigEndian(e.Uid), bigEndian(e.Gid), bigEndian(mode), device, gvariant.String(e.Linkname), xattrs).Data()
	var paddedLength [8]byte
	binary.BigEndian.PutUint32(paddedLength[:], uint32(len(header)))
	h := sha256.New()
	h.Write(paddedLength[:])
	h.Write(header)
	h.Write(e.Body)
	return checksum(h.Sum(nil))
}

func dirmeta(e testkit.Entry) gvariant.Value {
	return gvariant.Tuple(bigEndian(e.Uid), bigEndian(e.Gid), bigEndian(unix.S_IFDIR|e.Mode&0o7777), xattrsOf(e))
}

// dirtree lists a directory whose children have their checksums.
func dirtree(children map[string]*node) gvariant.Value {
	var files, subdirs []gvariant.Value
	for _, name := range slices.Sorted(maps.Keys(children)) {
		if child := children[name]; child.isDir() {
			subdirs = append(subdirs, gvariant.Tuple(gvariant.String(name), child.sum.value(), checksumOf(dirmeta(child.Entry)).value()))
		} else {
			files = append(files, gvariant.Tuple(gvariant.String(name), child.sum.value()))
		}
	}
	return gvariant.Tuple(gvariant.Array(fileType, files...), gvariant.Array(subdirType, subdirs...))
}

// commitOf makes a commit with no parent, subject or time.
func commitOf(tree, meta checksum, metadata ...gvariant.Value) gvariant.Value {
	parent, related, text := gvariant.Bytes(nil), gvariant.Array(fileType), gvariant.String("")
	return gvariant.Tuple(gvariant.Array(metadataType, metadata...), parent, related, text, text, gvariant.Uint64(0), tree.value(), meta.value())
}

func metadatum(key string, value gvariant.Value) gvariant.Value {
	return gvariant.Entry(gvariant.String(key), gvariant.Box(value))
}
