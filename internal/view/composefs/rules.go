package composefs

import (
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/sheaf/sheaf/internal/format/selinux"
	"github.com/sheaf/sheaf/internal/tree"
	"github.com/sheaf/sheaf/internal/tree/label"
)

// Rules say how an image's tree becomes that of its composefs image. Boot
// entries name the result by digest, so what a value means never changes: a
// different rule needs a new value.
type Rules string

const (
	// Plain is for mounting and exporting.
	Plain Rules = "v1"
	// Labelled is Plain with the SELinux labels of the image's own policy, which
	// it must have.
	Labelled Rules = "v2"
	// BootV1 is the root of a host that the first release deployed. It has no labels.
	BootV1 Rules = "v1-boot"
	// Boot is for the root of a host: BootV1, and labels if the image has a policy.
	Boot Rules = "v2-boot"
)

// allRules has the rules of boot entries first.
var allRules = []Rules{Boot, BootV1, Plain, Labelled}

// forMounts reports whether no boot entry needs an image under these rules.
func (r Rules) forMounts() bool { return r == Plain || r == Labelled }

// mountPoints are the directories that a host's root must have.
var mountPoints = []string{"boot", "dev", "etc", "proc", "run", "sys", "sysroot", "var"}

// Apply returns a changed copy of t.
func (r Rules) Apply(t *tree.Tree) (*tree.Tree, error) {
	t = t.Clone()
	separateWhiteouts(t)
	if usr := t.Lookup("usr"); usr != nil && usr.IsDir() {
		canonicalize(t, usr)
	}
	switch r {
	case Plain:
		return t, nil
	case Labelled:
		return label.Copy(t)
	case BootV1:
		return t, prepareBoot(t.Root)
	case Boot:
		if err := prepareBoot(t.Root); err != nil {
			return nil, err
		}
		policy, err := label.Load(t, selinux.ComposefsRS)
		if err != nil || policy == nil {
			return t, err
		}
		return t, policy.Apply(t.Root, "/")
	}
	return nil, fmt.Errorf("unknown composefs rules %q; upgrade sheaf", r)
}

// separateWhiteouts gives each name of a whiteout its own inode, so that every
// directory that has one is marked when it is escaped.
func separateWhiteouts(t *tree.Tree) {
	for _, dir := range t.Walk() {
		for name, n := range dir.Children {
			if n.Mode.Type() == tree.Char && n.Major == 0 && n.Minor == 0 {
				own := *n
				own.Xattrs = slices.Clone(n.Xattrs)
				dir.Children[name] = &own
			}
		}
	}
}

// canonicalize removes what container builders leave to chance, as composefs-rs
// does: the root's metadata, the content of /run, and the build host's xattrs.
// Unlike there, overlay xattrs stay, since a layer kept inside an image is
// wrong without them.
func canonicalize(t *tree.Tree, usr *tree.Inode) {
	children := t.Root.Children
	*t.Root = *usr
	t.Root.Children, t.Root.Xattrs = children, slices.Clone(usr.Xattrs)
	if run := children["run"]; run != nil && run.IsDir() {
		run.Mtime = usr.Mtime
		clear(run.Children)
	}
	for _, n := range t.Walk() {
		n.Xattrs = slices.DeleteFunc(n.Xattrs, func(x tree.Xattr) bool {
			return x.Name != "security.capability" && !strings.HasPrefix(x.Name, "trusted.overlay.")
		})
	}
}

// prepareBoot empties /boot, since a unified kernel image there would have to
// contain its own root's digest, and /sysroot, where ostree-based images keep a
// second name for each file.
func prepareBoot(root *tree.Inode) error {
	for _, name := range mountPoints {
		dir := root.Children[name]
		if dir == nil {
			dir = tree.NewDir()
			dir.Mtime, root.Children[name] = root.Mtime, dir
		}
		if !dir.IsDir() {
			return fmt.Errorf("the image's /%s is not a directory, and a host mounts a filesystem there", name)
		}
		if name == "boot" || name == "sysroot" {
			dir.Mtime = time.Unix(root.Mtime.Unix(), int64(dir.Mtime.Nanosecond()))
			clear(dir.Children)
		}
	}
	return nil
}
