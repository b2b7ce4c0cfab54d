package object

import (
	"fmt"
	"slices"
	"strings"

	"github.com/sheaf/sheaf/internal/format/gvariant"
)

var (
	dirTreeType   = gvariant.MustType("(a(say)a(sayay))")
	fileEntryType = gvariant.MustType("(say)")
	dirEntryType  = gvariant.MustType("(sayay)")
)

// Dir names a directory: what is in it, and its own attributes.
type Dir struct {
	Tree Checksum `json:"dirtree"`
	Meta Checksum `json:"dirmeta"`
}

// FileEntry is a regular file or a symlink in a directory.
type FileEntry struct {
	Name     string
	Checksum Checksum
}

// DirEntry is a subdirectory.
type DirEntry struct {
	Name string
	Dir
}

// DirTree lists a directory. Each list is sorted by name.
type DirTree struct {
	Files []FileEntry
	Dirs  []DirEntry
}

// CheckEntryName refuses names that ostree cannot store or that would lead out
// of their directory.
func CheckEntryName(name string) error {
	switch {
	case name == "" || name == "." || name == ".." || strings.Contains(name, "/"):
		return fmt.Errorf("invalid entry name %q", name)
	case !gvariant.ValidString(name):
		return fmt.Errorf("name %q is not UTF-8", name)
	}
	return nil
}

// Encode serialises the dirtree.
func (t DirTree) Encode() []byte {
	files := make([]gvariant.Value, len(t.Files))
	for i, f := range t.Files {
		files[i] = gvariant.Tuple(gvariant.String(f.Name), f.Checksum.Value())
	}
	dirs := make([]gvariant.Value, len(t.Dirs))
	for i, d := range t.Dirs {
		dirs[i] = gvariant.Tuple(gvariant.String(d.Name), d.Tree.Value(), d.Meta.Value())
	}
	return gvariant.Tuple(gvariant.Array(fileEntryType, files...), gvariant.Array(dirEntryType, dirs...)).Data()
}

// DecodeDirTree reads a dirtree. Every name in the result is a single path
// element and occurs once, so no entry can be made to pass through another.
func DecodeDirTree(data []byte) (DirTree, error) {
	v, err := gvariant.Decode(dirTreeType, data)
	if err != nil {
		return DirTree{}, err
	}
	var t DirTree
	lists := v.Fields()
	err = eachEntry(lists[0], func(name string, sums [2]Checksum) error {
		t.Files = append(t.Files, FileEntry{name, sums[0]})
		return nil
	})
	if err != nil {
		return DirTree{}, err
	}
	return t.withDirs(lists[1])
}

func (t DirTree) withDirs(list gvariant.Value) (DirTree, error) {
	err := eachEntry(list, func(name string, sums [2]Checksum) error {
		if _, taken := t.File(name); taken {
			return fmt.Errorf("entry %q is both a file and a directory", name)
		}
		t.Dirs = append(t.Dirs, DirEntry{name, Dir{sums[0], sums[1]}})
		return nil
	})
	return t, err
}

func eachEntry(list gvariant.Value, visit func(name string, sums [2]Checksum) error) error {
	previous := ""
	for entry := range list.Elements() {
		fields := entry.Fields()
		name := fields[0].Str()
		err := CheckEntryName(name)
		if err != nil {
			return err
		}
		if name <= previous {
			return fmt.Errorf("entry %q is repeated or out of order", name)
		}
		previous = name
		var sums [2]Checksum
		for i, field := range fields[1:] {
			if sums[i], err = ChecksumOf(field); err != nil || sums[i].IsZero() {
				return fmt.Errorf("entry %q has an invalid checksum", name)
			}
		}
		if err := visit(name, sums); err != nil {
			return err
		}
	}
	return nil
}

// File looks up a regular file or symlink.
func (t DirTree) File(name string) (Checksum, bool) {
	i, found := slices.BinarySearchFunc(t.Files, name, func(f FileEntry, name string) int { return strings.Compare(f.Name, name) })
	if !found {
		return Checksum{}, false
	}
	return t.Files[i].Checksum, true
}

// Subdir looks up a subdirectory.
func (t DirTree) Subdir(name string) (Dir, bool) {
	i, found := slices.BinarySearchFunc(t.Dirs, name, func(d DirEntry, name string) int { return strings.Compare(d.Name, name) })
	if !found {
		return Dir{}, false
	}
	return t.Dirs[i].Dir, true
}
