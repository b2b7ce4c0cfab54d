package disk

import (
	"fmt"
	"path/filepath"
	"strings"

	"github.com/moby/sys/mountinfo"
)

// Mount is a mounted filesystem, as seen from a path in it.
type Mount struct {
	Dir    string // where it is mounted
	Type   string
	Source string // its device, for most types
	Root   string // the directory of the filesystem that shows at Dir
	Below  string // the path from Dir, such as "/a/b"; empty for Dir itself
}

// MountOf finds the filesystem that path is on.
func MountOf(path string) (m Mount, err error) {
	if path, err = filepath.Abs(path); err == nil {
		path, err = filepath.EvalSymlinks(path)
	}
	if err != nil {
		return m, err
	}
	table, err := mountinfo.GetMounts(nil)
	if err != nil {
		return m, fmt.Errorf("read the mount table: %w", err)
	}
	// The table is in the order of mounting, except that a moved mount keeps its
	// place. So the nearest mount point wins, and of several there the last.
	for _, entry := range table {
		below, ok := strings.CutPrefix(strings.TrimSuffix(path, "/"), strings.TrimSuffix(entry.Mountpoint, "/"))
		if ok && (below == "" || below[0] == '/') && len(entry.Mountpoint) >= len(m.Dir) {
			m = Mount{entry.Mountpoint, entry.FSType, entry.Source, entry.Root, below}
		}
	}
	if m.Dir == "" {
		return m, fmt.Errorf("%s is on no filesystem of the mount table", path)
	}
	return m, nil
}
