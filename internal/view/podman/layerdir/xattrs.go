package layerdir

import (
	"strings"

	"github.com/sheaf/sheaf/internal/disk"
	"github.com/sheaf/sheaf/internal/tree"
)

// storable returns those of n's xattrs that Linux can hold on it. Like podman it
// drops SELinux labels, which a container gets from its mount. The image's own
// overlay xattrs are escaped, so that they stay data.
func (d Dialect) storable(n *tree.Inode) []tree.Xattr {
	var kept []tree.Xattr
	for _, x := range n.Xattrs {
		var ok bool
		switch namespace, _, _ := strings.Cut(x.Name, "."); {
		case x.Name == namespace+".", x.Name == namespace, x.Name == "security.selinux", disk.IsXattrAlias(x.Name):
		case x.Name == "security.capability":
			ok = true
		case x.Name == "system.posix_acl_access":
			x.Value = canonicalACL(x.Value)
			ok = n.Mode.Type() != tree.Symlink && len(x.Value) > aclHeader+3*aclEntry // three entries are just the mode
		case x.Name == "system.posix_acl_default":
			x.Value = canonicalACL(x.Value)
			ok = n.IsDir() && len(x.Value) > aclHeader
		case namespace == "user":
			ok = n.IsDir() || n.IsRegular()
		case namespace == "trusted", namespace == "security":
			ok = d == Rootful
		}
		if rest, own := strings.CutPrefix(x.Name, d.overlayPrefix()); own {
			x.Name = d.overlayPrefix() + "overlay." + rest
		}
		if ok && len(x.Name) <= tree.MaxName {
			kept = append(kept, x)
		}
	}
	return kept
}

// An ACL is a version and then entries of tag, permissions and ID.
const (
	aclHeader     = 4
	aclEntry      = 8
	aclNamedUser  = 0x02
	aclNamedGroup = 0x08
)

// canonicalACL returns an ACL as the kernel gives it back: with no ID in the
// entries that name nobody.
func canonicalACL(value string) string {
	acl := []byte(value)
	for i := aclHeader; i+aclEntry <= len(acl); i += aclEntry {
		if acl[i] != aclNamedUser && acl[i] != aclNamedGroup {
			copy(acl[i+4:], "\xff\xff\xff\xff")
		}
	}
	return string(acl)
}
