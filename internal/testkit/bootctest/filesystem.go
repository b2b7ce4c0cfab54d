package bootctest

import (
	"archive/tar"
	"bytes"
	"maps"
	"path"
	"slices"
	"strings"

	"github.com/sheaf/sheaf/internal/format/gvariant"
	"github.com/sheaf/sheaf/internal/testkit"
)

// node is a file or directory of a commit. Its Name is its path in the image.
type node struct {
	testkit.Entry
	children  map[string]*node // nil unless it is a directory
	sum       checksum         // of the content object, or of the dirtree
	component int
}

func (n *node) isDir() bool { return n.children != nil }

// walk visits n and all below it, parents first and names in order.
func (n *node) walk(visit func(*node)) {
	visit(n)
	for _, name := range slices.Sorted(maps.Keys(n.children)) {
		n.children[name].walk(visit)
	}
}

// sumDirectories gives n and each directory below it the checksum of its dirtree.
func (n *node) sumDirectories() {
	for _, child := range n.children {
		if child.isDir() {
			child.sumDirectories()
		}
	}
	n.sum = checksumOf(dirtree(n.children))
}

// filesystem is the tree of a commit, in which the image's etc is usr/etc.
type filesystem struct {
	root  *node
	nodes map[string]*node // by path in the image
	label func(path string) string
}

func newFilesystem(components []Component, label func(string) string) *filesystem {
	f := &filesystem{nodes: map[string]*node{}, label: label}
	f.root = f.dir(".")
	for i, c := range components {
		for _, e := range c.Entries {
			f.add(e, i)
		}
	}
	f.root.sumDirectories()
	return f
}

// cleanPath spells a path of a tar with no leading slash or dot. The root is ".".
func cleanPath(name string) string { return path.Join(".", path.Clean("/"+name)) }

func (f *filesystem) add(e testkit.Entry, component int) {
	name := cleanPath(e.Name)
	switch e.Typeflag {
	case tar.TypeDir:
		e.Name = name
		f.dir(name).Entry = f.labelled(e)
		return
	case tar.TypeLink:
		e = f.nodes[cleanPath(e.Linkname)].Entry
	case tar.TypeReg, tar.TypeSymlink:
	default:
		return
	}
	e.Name = name
	e = f.labelled(e)
	f.link(&node{Entry: e, sum: contentChecksum(e, xattrsOf(e)), component: component})
}

func (f *filesystem) labelled(e testkit.Entry) testkit.Entry {
	if _, has := e.PAXRecords[paxXattr+selinuxXattr]; has || f.label == nil {
		return e
	}
	return e.Xattr(selinuxXattr, f.label(e.Name)+"\x00")
}

// dir returns a directory, which it makes if need be.
func (f *filesystem) dir(name string) *node {
	if f.nodes[name] == nil {
		f.link(&node{Entry: f.labelled(testkit.Dir(name)), children: map[string]*node{}})
	}
	return f.nodes[name]
}

func (f *filesystem) link(n *node) {
	f.nodes[n.Name] = n
	switch n.Name {
	case ".":
	case "etc":
		f.dir("usr").children["etc"] = n
	default:
		f.dir(path.Dir(n.Name)).children[path.Base(n.Name)] = n
	}
}

// kernel returns the version of the kernel, or "" if there is none.
func (f *filesystem) kernel() string {
	if modules := f.nodes["usr/lib/modules"]; modules != nil {
		for _, version := range slices.Sorted(maps.Keys(modules.children)) {
			if modules.children[version].children["vmlinuz"] != nil {
				return version
			}
		}
	}
	return ""
}

func (f *filesystem) commit(version string) gvariant.Value {
	var metadata []gvariant.Value
	if kernel := f.kernel(); kernel != "" {
		metadata = append(metadata, metadatum("ostree.bootable", gvariant.Bool(true)), metadatum("ostree.linux", gvariant.String(kernel)))
	}
	if version != "" {
		metadata = append(metadata, metadatum("version", gvariant.String(version)))
	}
	return commitOf(f.root.sum, checksumOf(dirmeta(f.root.Entry)), metadata...)
}

// objectsByComponent lists each component's files in the order of their checksums.
// Files that are one object all go to the first component that has one of them.
func (f *filesystem) objectsByComponent(count int) [][]*node {
	var files []*node
	owner := map[checksum]int{}
	for _, n := range f.nodes {
		if n.isDir() {
			continue
		}
		files = append(files, n)
		if first, seen := owner[n.sum]; !seen || n.component < first {
			owner[n.sum] = n.component
		}
	}
	slices.SortFunc(files, func(a, b *node) int {
		if a.sum == b.sum {
			return strings.Compare(a.Name, b.Name)
		}
		return bytes.Compare(a.sum[:], b.sum[:])
	})
	components := make([][]*node, count)
	for _, n := range files {
		components[owner[n.sum]] = append(components[owner[n.sum]], n)
	}
	return components
}
