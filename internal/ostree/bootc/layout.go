package bootc

import (
	"context"
	"fmt"
	"slices"
	"strings"

	"github.com/sheaf/sheaf/internal/format/bls"
	"github.com/sheaf/sheaf/internal/format/gvariant"
	"github.com/sheaf/sheaf/internal/ostree/commit"
	"github.com/sheaf/sheaf/internal/ostree/object"
	"github.com/sheaf/sheaf/internal/ostree/repo"
	"github.com/sheaf/sheaf/internal/tree"
)

// Deployment is an image's tree in the layout that ostree deploys:
//
//   - /etc becomes /usr/etc, which a deployment's /etc is made from;
//   - /sysroot, where the real root is mounted, is empty, and exists if there is a kernel;
//   - a kernel that is only in /boot is in /usr/lib/modules/VERSION too.
type Deployment struct {
	Tree   *tree.Tree
	Kernel string // its version, if there is one
	// KeptUsrEtc says that a symlink in /etc gave way to what it leads to in /usr/etc.
	KeptUsrEtc bool
	// Lost lists the files that another of the same name in /etc or /usr/etc replaced.
	Lost []string

	source *tree.Tree // nil if /etc always wins
}

// Deployable makes a Deployment of a copy of source.
func Deployable(source *tree.Tree) (*Deployment, error) {
	return (&Deployment{Tree: source.Clone(), source: source}).arrange()
}

// DeployableV1 is Deployable as the first release had it, for checking its commits.
func DeployableV1(source *tree.Tree) (*Deployment, error) {
	return (&Deployment{Tree: source.Clone()}).arrange()
}

func (d *Deployment) arrange() (*Deployment, error) {
	t := d.Tree
	root := t.Root.Children
	// First, since a kernel may be reached through a symlink that passes /etc.
	d.Kernel = placeKernel(t)
	if etc := root["etc"]; etc != nil && etc.IsDir() {
		if root["usr"] == nil {
			root["usr"] = tree.NewDir()
		}
		if !root["usr"].IsDir() {
			return nil, fmt.Errorf("%w: /usr is not a directory, so there can be no /usr/etc", repo.ErrUnstorable)
		}
		root["usr"].Children["etc"] = d.overlay("etc", root["usr"].Children["etc"], etc)
		delete(root, "etc")
	}
	switch sysroot := root["sysroot"]; {
	case sysroot == nil && d.Kernel != "":
		root["sysroot"] = tree.NewDir()
	case t.Lookup("sysroot/ostree") != nil:
		clear(sysroot.Children) // a second name for every file, in images that ostree made
	}
	return d, nil
}

// overlay lays upper, which is at a path below etc, over what usr has there.
func (d *Deployment) overlay(at string, lower, upper *tree.Inode) *tree.Inode {
	if lower == nil {
		return upper
	}
	if lower.IsDir() && upper.IsDir() {
		for _, name := range lower.Names() {
			child := lower.Children[name]
			if upper.Children[name] != nil {
				child = d.overlay(at+"/"+name, child, upper.Children[name])
			}
			upper.Children[name] = child
		}
		return upper
	}
	if d.source == nil {
		return upper
	}
	_, inEtc, _ := d.source.Resolve(at)
	_, inUsr, _ := d.source.Resolve("usr/" + at)
	// In the place of its target, the symlink would lead to itself.
	if strings.HasPrefix(inEtc+"/", "usr/"+at+"/") {
		d.KeptUsrEtc = true
		if inEtc != inUsr {
			d.Lost = append(d.Lost, "/"+at)
		}
		return lower
	}
	if inEtc != inUsr && !sameFile(lower, upper) {
		d.Lost = append(d.Lost, "/usr/"+at)
	}
	return upper
}

// sameFile reports whether two files have one type and content.
func sameFile(a, b *tree.Inode) bool {
	changes, err := tree.Diff(context.Background(), &tree.Tree{Root: a}, &tree.Tree{Root: b}, false)
	return err == nil && !slices.ContainsFunc(changes, func(c tree.Change) bool {
		return slices.ContainsFunc(c.What, func(what string) bool { return what == "type" || what == "content" || what == "target" })
	})
}

// placeKernel finds the kernel that ostree will boot. It takes the newest of those
// in /boot only if /usr/lib/modules has none, since ostree allows just one there.
func placeKernel(t *tree.Tree) string {
	if modules := t.Lookup(commit.ModulesDir); modules != nil {
		for _, version := range modules.Names() {
			if modules.Children[version].Children["vmlinuz"] != nil && gvariant.ValidString(version) {
				return version
			}
		}
	}
	file := func(name string) *tree.Inode {
		if n, _, err := t.Resolve("boot/" + name); err == nil && n.IsRegular() {
			return n
		}
		return nil
	}
	boot, _, err := t.Resolve("boot")
	if err != nil {
		return ""
	}
	for _, name := range slices.Backward(slices.SortedStableFunc(slices.Values(boot.Names()), bls.CompareVersions)) {
		version, ok := strings.CutPrefix(name, "vmlinuz-")
		if !ok || object.CheckEntryName(version) != nil || file(name) == nil {
			continue
		}
		dir := makeDirs(t.Root, commit.ModulesDir+"/"+version)
		if dir == nil {
			return ""
		}
		dir.Children["vmlinuz"] = file(name)
		for _, initrd := range []string{"initrd.img-" + version, "initramfs-" + version + ".img", "initramfs-" + version, "initrd-" + version} {
			if file(initrd) != nil && dir.Children["initramfs.img"] == nil {
				dir.Children["initramfs.img"] = file(initrd)
			}
		}
		return version
	}
	return ""
}

// makeDirs returns the directory at p, or nil if something else is in the way.
func makeDirs(dir *tree.Inode, p string) *tree.Inode {
	for name := range strings.SplitSeq(p, "/") {
		if dir.Children[name] == nil {
			dir.Children[name] = tree.NewDir()
		}
		if dir = dir.Children[name]; !dir.IsDir() {
			return nil
		}
	}
	return dir
}

// restoreEtc moves /usr/etc back to where an image has it.
func restoreEtc(t *tree.Tree) {
	if etc := t.Lookup("usr/etc"); etc != nil && etc.IsDir() && t.Lookup("etc") == nil {
		t.Root.Children["etc"] = etc
		delete(t.Lookup("usr").Children, "etc")
	}
}
