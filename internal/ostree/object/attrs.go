package object

import (
	"bytes"
	"errors"
	"fmt"
	"slices"
	"strings"
	"syscall"

	"github.com/sheaf/sheaf/internal/format/gvariant"
)

var (
	attrsType = gvariant.MustType("(uuua(ayay))")
	// XattrsType is the type of a list of extended attributes.
	XattrsType = gvariant.MustType("a(ayay)")
)

// Xattr is one extended attribute.
type Xattr struct {
	Name  string
	Value []byte
}

// Xattrs is a list of extended attributes. Their order counts towards a
// checksum; new objects have them sorted by name.
type Xattrs []Xattr

// SortedXattrs lists a set of attributes in ostree's order.
func SortedXattrs[V string | []byte](set map[string]V) Xattrs {
	var list Xattrs
	for name, value := range set {
		list = append(list, Xattr{name, []byte(value)})
	}
	return list.Sorted()
}

// Sorted returns the attributes in ostree's order.
func (x Xattrs) Sorted() Xattrs {
	return slices.SortedFunc(slices.Values(x), func(a, b Xattr) int { return strings.Compare(a.Name, b.Name) })
}

// Value serialises the list. Names are stored with a NUL, and values without.
func (x Xattrs) Value() gvariant.Value {
	pairs := make([]gvariant.Value, len(x))
	for i, a := range x {
		pairs[i] = gvariant.Tuple(gvariant.Bytes([]byte(a.Name+"\x00")), gvariant.Bytes(a.Value))
	}
	return gvariant.Array(XattrsType.Elem(), pairs...)
}

func xattrsOf(v gvariant.Value) (Xattrs, error) {
	var list Xattrs
	for pair := range v.Elements() {
		f := pair.Fields()
		name := f[0].Data()
		if len(name) < 2 || bytes.IndexByte(name, 0) != len(name)-1 {
			return nil, fmt.Errorf("invalid xattr name %q", name)
		}
		list = append(list, Xattr{string(name[:len(name)-1]), f[1].Data()})
	}
	return list, nil
}

// Attrs is all that ostree keeps of an inode, besides its content: no times and
// no link count. Serialised, it is a dirmeta object.
type Attrs struct {
	UID, GID uint32
	Mode     uint32 // st_mode, with the file type
	Xattrs   Xattrs
}

// Perm returns the permission bits, with setuid, setgid and sticky.
func (a Attrs) Perm() uint32 { return a.Mode & 0o7777 }

// IsDir reports whether the attributes are a directory's.
func (a Attrs) IsDir() bool { return a.Mode&^0o7777 == syscall.S_IFDIR }

// IsRegular reports whether the attributes are a regular file's.
func (a Attrs) IsRegular() bool { return a.Mode&^0o7777 == syscall.S_IFREG }

// IsSymlink reports whether the attributes are a symlink's.
func (a Attrs) IsSymlink() bool { return a.Mode&^0o7777 == syscall.S_IFLNK }

// Owner returns uid, gid and mode as the three values that every format stores.
func (a Attrs) Owner() []gvariant.Value {
	return []gvariant.Value{gvariant.Uint32(Swap32(a.UID)), gvariant.Uint32(Swap32(a.GID)), gvariant.Uint32(Swap32(a.Mode))}
}

// AttrsOf is the reverse of Owner and Xattrs.Value.
func AttrsOf(owner []gvariant.Value, xattrs gvariant.Value) (Attrs, error) {
	field := func(i int) uint32 { return Swap32(uint32(owner[i].Uint())) }
	list, err := xattrsOf(xattrs)
	return Attrs{UID: field(0), GID: field(1), Mode: field(2), Xattrs: list}, err
}

// Encode serialises a dirmeta object, or the xattr in which a bare-user
// repository keeps a file's attributes.
func (a Attrs) Encode() []byte {
	return gvariant.Tuple(append(a.Owner(), a.Xattrs.Value())...).Data()
}

// DecodeAttrs is the reverse of Encode.
func DecodeAttrs(data []byte) (Attrs, error) {
	v, err := gvariant.Decode(attrsType, data)
	if err != nil {
		return Attrs{}, err
	}
	f := v.Fields()
	return AttrsOf(f, f[3])
}

// DecodeDirMeta reads a dirmeta object.
func DecodeDirMeta(data []byte) (Attrs, error) {
	a, err := DecodeAttrs(data)
	if err == nil && !a.IsDir() {
		err = errors.New("mode is not a directory's")
	}
	return a, err
}
