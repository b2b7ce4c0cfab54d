// Package podman owns all dealings with containers-storage, where podman and
// buildah keep images: the view that shows the pool to them, reading their
// images, writing images into their stores, and their storage.conf.
//
// With cgo the storage library wants btrfs headers. So the files that use it are
// built only without cgo or with the tag exclude_graphdriver_btrfs, and other
// builds fail with ErrNotBuilt.
package podman

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
)

// ErrNotBuilt says that this program lacks the storage library.
var ErrNotBuilt = errors.New("this sheaf was built without containers-storage support: " +
	"rebuild it with CGO_ENABLED=0, or with -tags exclude_graphdriver_btrfs")

// CanWrite returns why this process cannot write to containers-storage, or nil.
func CanWrite() error {
	switch {
	case !Built:
		return ErrNotBuilt
	case os.Geteuid() != 0:
		return fmt.Errorf("%w, since containers-storage keeps real file owners and %w", fs.ErrPermission, ErrNotRoot)
	}
	return nil
}

// ErrNotRoot says that containers-storage cannot be used outside its user namespace.
var ErrNotRoot = errors.New("this is not root")

// NoIDMapsVariable should be "yes" in the environment of a program that uses this
// package. That spares the library's probe for ID-mapped mounts, which sheaf has
// no use for. The probe's child shares our open files and, if we die before it
// has asked to die with us, sleeps for ever with the store's locks held.
const NoIDMapsVariable = "_CONTAINERS_OVERLAY_DISABLE_IDMAP"

// Location says where a containers-storage is. The zero value is podman's own,
// as its storage.conf has it.
type Location struct {
	Driver  string
	Root    string
	RunRoot string
	Options []string // of the driver
	// ReadOnly writes nothing there, and needs no privilege but that of reading.
	ReadOnly bool
}

// ParseRef splits what follows "containers-storage:" in a reference:
// an optional [DRIVER@ROOT+RUNROOT:OPTIONS], and a name, ID or both.
func ParseRef(ref string) (loc Location, name string, err error) {
	rest, located := strings.CutPrefix(ref, "[")
	if !located {
		return loc, ref, nil
	}
	spec, name, closed := strings.Cut(rest, "]")
	if driver, rest, ok := strings.Cut(spec, "@"); ok && !strings.Contains(driver, "/") {
		loc.Driver, spec = driver, rest
	}
	spec, options, _ := strings.Cut(spec, ":")
	loc.Root, loc.RunRoot, _ = strings.Cut(spec, "+")
	loc.Options = strings.FieldsFunc(options, func(r rune) bool { return r == ',' })
	if !closed || !filepath.IsAbs(loc.Root) {
		return Location{}, "", fmt.Errorf("%q is not of the form [DRIVER@/ROOT+/RUNROOT]NAME", ref)
	}
	return loc, name, nil
}

// String gives the location as it stands in a reference.
func (l Location) String() string {
	spec := l.Root
	if spec == "" {
		return ""
	}
	if l.Driver != "" {
		spec = l.Driver + "@" + spec
	}
	if l.RunRoot != "" {
		spec += "+" + l.RunRoot
	}
	if len(l.Options) > 0 {
		spec += ":" + strings.Join(l.Options, ",")
	}
	return "[" + spec + "]"
}
