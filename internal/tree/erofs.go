package tree

import "github.com/sheaf/sheaf/internal/format/erofs"

// EROFS returns the tree as the EROFS writers take it. A body in the pool is
// given both as content and as a backing file, and each writer uses one.
func (t *Tree) EROFS() *erofs.Inode {
	converted := map[*Inode]*erofs.Inode{}
	var convert func(n *Inode) *erofs.Inode
	convert = func(n *Inode) *erofs.Inode {
		if out := converted[n]; out != nil {
			return out
		}
		out := &erofs.Inode{
			Mode: uint32(n.Mode), UID: n.UID, GID: n.GID, Major: n.Major, Minor: n.Minor,
			Mtime: n.Mtime, Target: n.Target, Size: n.Size(),
		}
		converted[n] = out
		for _, x := range n.Xattrs {
			out.Xattrs = append(out.Xattrs, erofs.Xattr(x))
		}
		if n.Body != nil {
			out.Open = func() (erofs.File, error) { return n.Body.Open() }
		}
		if object, ok := n.Body.(Object); ok && n.Size() > MaxInline {
			out.Backing = &erofs.Backing{Path: object.Digest().ObjectName(), Digest: object.Digest()}
		}
		if n.IsDir() {
			out.Children = make(map[string]*erofs.Inode, len(n.Children))
			for name, child := range n.Children {
				out.Children[name] = convert(child)
			}
		}
		return out
	}
	return convert(t.Root)
}
