package etcmerge

import (
	"github.com/sheaf/sheaf/internal/tree"
)

// updatedStamp tells systemd that /etc is up to date with /usr. Without it, the
// next boot runs the units that rebuild caches and add system users.
const updatedStamp = ".updated"

// InUsr reports whether an image keeps the defaults of /etc in /usr/etc, as an
// ostree commit does. Beside an /etc that is whole, and so has passwd, /usr/etc
// is something else: files that programs read from there.
func InUsr(image *tree.Tree) bool {
	usrEtc := image.Lookup("usr/etc")
	return usrEtc != nil && len(usrEtc.Children) > 0 && image.Lookup("etc/passwd") == nil
}

// Defaults returns a copy of the /etc that an image starts a machine with. With
// inUsr, that is its /usr/etc with its /etc on top.
func Defaults(image *tree.Tree, inUsr bool) *tree.Inode {
	etc := image.Lookup("etc")
	if inUsr {
		etc = overlay(image.Lookup("usr/etc"), etc)
	}
	etc = (&tree.Tree{Root: etc}).Clone().Root
	delete(etc.Children, updatedStamp)
	// A machine adds lines to fstab, so it cannot be a link into the read-only root.
	if link := etc.Children[fstabName]; link != nil && link.Mode.Type() == tree.Symlink {
		delete(etc.Children, fstabName)
		if file, _, err := image.Resolve("/etc/" + fstabName); err == nil && file.IsRegular() {
			etc.Children[fstabName] = new(*file)
		}
	}
	return etc
}

func overlay(lower, upper *tree.Inode) *tree.Inode {
	if upper == nil {
		return lower
	}
	if lower == nil || !lower.IsDir() || !upper.IsDir() {
		return upper
	}
	dir := *upper
	dir.Children = map[string]*tree.Inode{}
	for _, name := range append(lower.Names(), upper.Names()...) {
		dir.Children[name] = overlay(lower.Children[name], upper.Children[name])
	}
	return &dir
}
