package erofs

import (
	"fmt"
	"strings"
)

const (
	// overlayfs acts on xattrs with this prefix, and hides them.
	overlayPrefix = "trusted.overlay."
	// It shows these, with one "overlay." less, to whoever is stacked on it.
	escapedPrefix = overlayPrefix + "overlay."
	// The same names, for an overlay that is mounted with userxattr.
	userPrefix = "user.overlay."
)

// escape keeps an overlayfs that has the tree as a layer from acting on the
// tree's own overlay xattrs and whiteouts, and lets it pass them on instead.
func (n *node) escape(version Version) {
	for i, x := range n.Xattrs {
		if rest, ok := strings.CutPrefix(x.Name, overlayPrefix); ok {
			n.Xattrs[i].Name = escapedPrefix + rest
		}
	}
	for _, e := range n.entries {
		if n.holds(e) {
			e.node.escape(version)
		}
	}
	if !n.IsWhiteout() {
		return
	}
	// A device cannot be escaped, but a whiteout's other form can: an empty file with an xattr.
	n.Mode, n.Size = n.Mode&^typeMask|typeRegular, 0
	for _, prefix := range []string{escapedPrefix, userPrefix} {
		n.setXattr(prefix+"whiteout", "")
		n.parent.setXattr(prefix+"whiteouts", "")
		if version >= Version1 {
			n.parent.setXattr(prefix+"opaque", "x")
		}
	}
}

// IsWhiteout reports whether overlayfs takes n for a deleted file.
func (n *Inode) IsWhiteout() bool { return n.fileType() == typeChar && n.Major == 0 && n.Minor == 0 }

// redirect makes a file a stub that sends overlayfs to the backing file.
func (n *node) redirect() {
	n.chunked = true
	var metacopy []byte
	if d := n.Backing.Digest; !d.IsZero() {
		// Version 0, the length, no flags, the algorithm and the digest.
		metacopy = append([]byte{0, byte(4 + len(d.Bytes())), 0, byte(d.Algorithm())}, d.Bytes()...)
	}
	n.setXattr(overlayPrefix+"metacopy", string(metacopy))
	if n.Backing.Path != "" {
		n.setXattr(overlayPrefix+"redirect", "/"+strings.TrimPrefix(n.Backing.Path, "/"))
	}
}

// hideObjects whites out, in the root, the 256 directories of the objects.
// Before Linux 6.5 those can only be an ordinary lower layer, and would show.
func (n *node) hideObjects() {
	n.setXattr(overlayPrefix+"opaque", "y")
	for i := range 256 {
		name := fmt.Sprintf("%02x", i)
		if n.Children[name] != nil {
			continue
		}
		stub := &node{Inode: Inode{Mode: typeChar | 0o644, UID: n.UID, GID: n.GID, Mtime: n.Mtime}, parent: n, name: name, links: 1}
		if label := n.findXattr("security.selinux"); label >= 0 {
			stub.Xattrs = []Xattr{n.Xattrs[label]}
		}
		n.entries = append(n.entries, entry{name, stub})
	}
}
