package commit

import (
	"fmt"
	"slices"

	"github.com/sheaf/sheaf/internal/format/gvariant"
	"github.com/sheaf/sheaf/internal/ostree/object"
	"github.com/sheaf/sheaf/internal/ostree/repo"
)

// ModulesDir holds a directory for each kernel, in which ostree looks for vmlinuz.
const ModulesDir = "usr/lib/modules"

// Bootable returns m with the keys that mark a commit as having the given kernel.
func Bootable(m object.Metadata, kernel string) object.Metadata {
	return m.With(object.KeyBootable, gvariant.Bool(true)).With(object.KeyLinux, gvariant.String(kernel))
}

func markBootable(r *repo.Repo, c object.Commit) (object.Metadata, error) {
	var kernels []string
	if modules, err := r.Lookup(c.Root, ModulesDir); err == nil && modules.IsDir() {
		entries, err := r.ReadDirTree(modules.Dir.Tree)
		if err != nil {
			return nil, err
		}
		for _, d := range entries.Dirs {
			if _, err := r.Lookup(d.Dir, "vmlinuz"); err == nil {
				kernels = append(kernels, d.Name)
			}
		}
	}
	if len(kernels) != 1 {
		return nil, fmt.Errorf("a bootable tree needs one /%s/VERSION/vmlinuz, and this has %d", ModulesDir, len(kernels))
	}
	return inHashOrder(Bootable(c.Metadata, kernels[0])), nil
}

// inHashOrder orders keys as they come out of the GLib hash table that ostree
// passes a bootable commit's metadata through, because the order is part of the
// checksum. With more than seven keys that table grows, in a way that depends on
// GLib's version, and then the order is left as it is.
func inHashOrder(m object.Metadata) object.Metadata {
	table := make(object.Metadata, 8)
	if len(m) >= len(table) {
		return m
	}
	for _, item := range m {
		hash := uint32(5381)
		for _, c := range []byte(item.Key) {
			hash = hash*33 + uint32(int8(c))
		}
		slot := hash * 11 % 7
		for step := uint32(1); table[slot].Value.Type() != nil && table[slot].Key != item.Key; step++ {
			slot = (slot + step) % 8
		}
		table[slot] = item
	}
	return slices.DeleteFunc(table, func(item object.Item) bool { return item.Value.Type() == nil })
}
