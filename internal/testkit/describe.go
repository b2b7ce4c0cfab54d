package testkit

import (
	"bytes"
	"crypto/sha256"
	"fmt"
	"io/fs"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"golang.org/x/sys/unix"
)

// Description says, for each path below a directory, what is there: type, mode,
// owner, content, link target, device and xattrs.
type Description map[string]string

// Describe reads a directory as any program would.
func Describe(t Fataler, dir string) Description {
	t.Helper()
	d := Description{}
	Check(t, filepath.WalkDir(dir, func(path string, entry fs.DirEntry, err error) error {
		if err != nil {
			return err
		}
		var st unix.Stat_t
		Check(t, unix.Lstat(path, &st))
		text := fmt.Sprintf("mode %o owner %d:%d device %x", st.Mode, st.Uid, st.Gid, st.Rdev)
		switch entry.Type() {
		case 0:
			data, err := os.ReadFile(path)
			Check(t, err)
			text += fmt.Sprintf(" content %x", sha256.Sum256(data))
		case fs.ModeSymlink:
			target, err := os.Readlink(path)
			Check(t, err)
			text += " target " + target
		}
		d["/"+strings.TrimPrefix(path[len(dir):], "/")] = text + describeXattrs(t, path)
		return nil
	}))
	return d
}

func describeXattrs(t Fataler, path string) (text string) {
	list, value := make([]byte, 4096), make([]byte, 4096)
	n, err := unix.Llistxattr(path, list)
	Check(t, err)
	names := bytes.Split(list[:n], []byte{0})
	slices.SortFunc(names, bytes.Compare)
	for _, name := range names[1:] { // the list ends in a NUL, so one name is empty
		if string(name) == "security.selinux" { // the machine's doing
			continue
		}
		n, err := unix.Lgetxattr(path, string(name), value)
		Check(t, err)
		text += fmt.Sprintf(" %s=%q", name, value[:n])
	}
	return text
}

// Want fails the test unless d equals want.
func (d Description) Want(t Fataler, what string, want Description) {
	t.Helper()
	all := maps.Clone(d)
	maps.Copy(all, want)
	for _, path := range slices.Sorted(maps.Keys(all)) {
		if d[path] != want[path] {
			t.Fatalf("%s: %q is %q, want %q", what, path, d[path], want[path])
		}
	}
}
