package erofs

import (
	"cmp"
	"encoding/binary"
	"fmt"
	"slices"
	"strings"

	"github.com/sheaf/sheaf/internal/format/xxh32"
)

const (
	xattrHeaderSize = 12
	// maxShared is how many xattrs of one inode mkcomposefs takes from the
	// shared table. The rest are repeated in the inode.
	maxShared = 128
	// filterSeed, plus a namespace's index, seeds the hash of the Bloom filter
	// that spares the kernel a search for an xattr that is not there.
	filterSeed = 0x25bbe08f
)

const (
	accessACL  = "system.posix_acl_access"
	defaultACL = "system.posix_acl_default"
)

// namespaces are the prefixes that the format stores as their index. A name
// with none of them is kept whole, under index 0, and Linux does not show it.
var namespaces = [...]string{1: "user.", 2: accessACL, 3: defaultACL, 4: "trusted.", 6: "security."}

func (x Xattr) split() (index uint8, rest string) {
	for i, prefix := range namespaces {
		if rest, ok := strings.CutPrefix(x.Name, prefix); ok && prefix != "" {
			return uint8(i), rest
		}
	}
	return 0, x.Name
}

func (x Xattr) size() int64 {
	_, rest := x.split()
	return roundUp(int64(4+len(rest)+len(x.Value)), 4)
}

// appendTo encodes x. The length of b must be a multiple of 4.
func (x Xattr) appendTo(b []byte) []byte {
	index, rest := x.split()
	b = append(b, uint8(len(rest)), index)
	b = binary.LittleEndian.AppendUint16(b, uint16(len(x.Value)))
	return pad(append(append(b, rest...), x.Value...), 4)
}

func (n *node) findXattr(name string) int {
	return slices.IndexFunc(n.Xattrs, func(x Xattr) bool { return x.Name == name })
}

func (n *node) setXattr(name, value string) {
	if i := n.findXattr(name); i >= 0 {
		n.Xattrs[i].Value = value
		return
	}
	n.Xattrs = append(n.Xattrs, Xattr{name, value})
}

// shareXattrs returns the table of the xattrs that several inodes have, and
// divides each inode's own between that table and the inode.
func shareXattrs(nodes []*node) ([]byte, error) {
	uses := map[Xattr]int{}
	var repeated []Xattr
	for _, n := range nodes {
		for _, x := range n.Xattrs {
			if _, rest := x.split(); x.Name == "" || len(rest) > maxName || len(x.Value) > maxXattrValue {
				return nil, n.unfit(fmt.Errorf("xattr %.64q needs a name of 1 to %d bytes and a value of at most %d", x.Name, maxName, maxXattrValue))
			}
			if uses[x]++; uses[x] == 2 {
				repeated = append(repeated, x)
			}
		}
	}
	// Any order would mount. This descending one is part of a composefs digest.
	slices.SortFunc(repeated, func(a, b Xattr) int {
		return -cmp.Or(strings.Compare(a.Name, b.Name), cmp.Compare(len(a.Value), len(b.Value)), strings.Compare(a.Value, b.Value))
	})
	var table []byte
	places := make(map[Xattr]int64, len(repeated))
	for _, x := range repeated {
		places[x] = int64(len(table))
		table = x.appendTo(table)
	}
	for _, n := range nodes {
		slices.SortFunc(n.Xattrs, func(a, b Xattr) int { return strings.Compare(a.Name, b.Name) })
		for _, x := range n.Xattrs {
			if place, ok := places[x]; ok && len(n.shared) < maxShared {
				n.shared = append(n.shared, place)
			} else {
				n.local = append(n.local, x)
			}
		}
		if n.xattrSize() > maxXattrArea {
			return nil, n.unfit(fmt.Errorf("its xattrs exceed the limit of %d bytes", maxXattrArea))
		}
	}
	return table, nil
}

func (n *node) xattrSize() int64 {
	if len(n.Xattrs) == 0 {
		return 0
	}
	size := int64(xattrHeaderSize + 4*len(n.shared))
	for _, x := range n.local {
		size += x.size()
	}
	return size
}

// appendXattrs encodes an inode's xattrs. tableAt is where the shared table
// starts in its first block, from which references count in units of 4 bytes.
func (n *node) appendXattrs(b []byte, tableAt int64) []byte {
	if len(n.Xattrs) == 0 {
		return b
	}
	absent := ^uint32(0)
	for _, x := range n.Xattrs {
		index, rest := x.split()
		absent &^= 1 << (xxh32.Sum([]byte(rest), filterSeed+uint32(index)) % 32)
	}
	b = binary.LittleEndian.AppendUint32(b, absent)
	b = binary.LittleEndian.AppendUint64(b, uint64(len(n.shared))) // one byte, and seven reserved
	for _, place := range n.shared {
		b = binary.LittleEndian.AppendUint32(b, uint32((tableAt+place)/4))
	}
	for _, x := range n.local {
		b = x.appendTo(b)
	}
	return b
}
