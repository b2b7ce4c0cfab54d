package label

import (
	"cmp"
	"context"
	"errors"
	"io/fs"
	"os"
	"path"
	"strings"

	"golang.org/x/sys/unix"

	"github.com/sheaf/sheaf/internal/disk"
	"github.com/sheaf/sheaf/internal/format/selinux"
	"github.com/sheaf/sheaf/internal/tree"
)

// Enabled reports whether this machine's kernel runs an SELinux policy, and so
// labels each new file.
func Enabled() bool { return disk.Exists("/sys/fs/selinux/enforce") }

// Place says how one file of a directory is labelled.
type Place struct {
	// As is the path whose label it gets. It is left alone if that is empty.
	As string
	// Keep leaves a label that it has already.
	Keep bool
	// Shallow leaves alone what is below it.
	Shallow bool
}

// Relabel labels dir and what is below it on the same filesystem. place is given
// each path relative to dir, "" for dir itself, which is labelled last. Where the
// policy names no label a file gets its directory's, as it would from the kernel.
// A nil Policy does only that, and changes no label.
//
// The running policy refuses a label that it does not know, unless the process
// has CAP_MAC_ADMIN. Relabel goes on, and returns those files by their Place.As.
func (p *Policy) Relabel(ctx context.Context, dir string, place func(rel string) Place) (refused []string, err error) {
	root, err := disk.OpenHandle(dir + "/.") // dir itself may be a symlink
	if err != nil {
		return nil, err
	}
	defer root.Close()
	w := relabeller{ctx: ctx, policy: p, place: place}
	err = w.visit(root, ".", "", "")
	return w.refused, err
}

type relabeller struct {
	ctx     context.Context
	policy  *Policy
	place   func(string) Place
	device  uint64
	refused []string
	// The last answer of the policy, since all of a pool's objects have one Place.
	last struct {
		as, value string
		kind      tree.Mode
	}
}

// visit goes by open directories, so that a user who swaps one for a symlink
// cannot lead it elsewhere.
func (w *relabeller) visit(dir *disk.Handle, name, rel, inherited string) error {
	place := w.place(rel)
	if place.As == "" || w.ctx.Err() != nil {
		return context.Cause(w.ctx)
	}
	var st unix.Stat_t
	if err := unix.Lstat(dir.Path(name), &st); err != nil {
		return &fs.PathError{Op: "stat", Path: rel, Err: err}
	}
	kind := tree.Mode(st.Mode).Type()
	if rel == "" {
		w.device = st.Dev
	} else if kind == tree.Dir && st.Dev != w.device {
		return nil
	}
	value, err := w.lookup(place.As, kind)
	if err != nil {
		return err
	}
	has := OnDisk(dir.Path(name))
	if has != "" && (place.Keep || value == "" && w.policy == nil) {
		value = has
	}
	value = cmp.Or(value, inherited)
	if kind == tree.Dir && !place.Shallow {
		if err := w.visitBelow(dir, name, rel, value); err != nil {
			return err
		}
	}
	if value == "" || has == strings.TrimSuffix(value, "\x00") {
		return nil
	}
	err = dir.SetXattr(name, selinux.Xattr, value)
	switch {
	case errors.Is(err, unix.EINVAL):
		w.refused = append(w.refused, place.As)
	case errors.Is(err, unix.EOPNOTSUPP): // FAT, which gets one label when it is mounted
	case errors.Is(err, unix.EPERM) && os.Geteuid() == 0: // an immutable file
	default:
		return err
	}
	return nil
}

func (w *relabeller) visitBelow(parent *disk.Handle, name, rel, value string) error {
	dir, err := parent.Sub(name)
	if err != nil {
		return err
	}
	defer dir.Close()
	entries, err := os.ReadDir(dir.Path("."))
	if err != nil {
		return err
	}
	for _, entry := range entries {
		// On a running machine, files come and go meanwhile.
		if err := w.visit(dir, entry.Name(), path.Join(rel, entry.Name()), value); err != nil && !errors.Is(err, fs.ErrNotExist) {
			return err
		}
	}
	return nil
}

func (w *relabeller) lookup(as string, kind tree.Mode) (string, error) {
	if as != w.last.as || kind != w.last.kind {
		value, err := w.policy.Value(as, kind)
		if err != nil {
			return "", err
		}
		w.last.as, w.last.kind, w.last.value = as, kind, value
	}
	return w.last.value, nil
}

// OnDisk returns the label of a file of this machine, or "" if it has none.
func OnDisk(path string) string {
	var value [512]byte
	n, err := unix.Lgetxattr(path, selinux.Xattr, value[:])
	if err != nil {
		return ""
	}
	label := strings.TrimSuffix(string(value[:n]), "\x00")
	if strings.Contains(label+":", ":unlabeled_t:") { // what a running policy shows for none
		return ""
	}
	return label
}
