//go:build !cgo || exclude_graphdriver_btrfs

package podman

import (
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"regexp"

	"go.podman.io/storage/pkg/lockfile"
	"golang.org/x/sys/unix"

	"github.com/sheaf/sheaf/internal/disk"
)

// The overlay driver stacks layers by short symlinks in overlay/l, and keeps the
// name of each in the layer's file "link".

// removeEmptyLinks removes the link files that a crash left empty. The driver
// would take such a file to name the directory l itself, and in removing the
// unfinished layer would remove the links of all others.
func removeEmptyLinks(root string) error {
	if len(emptyLinks(root)) == 0 {
		return nil
	}
	if unix.Access(root, unix.W_OK) != nil {
		return nil //nolint:nilerr // then the driver can remove nothing either
	}
	// Without the lock, the file may be one that podman is about to fill.
	lock, err := lockfile.GetLockFile(filepath.Join(root, "overlay-layers", "layers.lock"))
	if err != nil {
		return err
	}
	lock.Lock()
	defer lock.Unlock()
	for _, path := range emptyLinks(root) {
		if err := disk.Remove(path); err != nil {
			return err
		}
	}
	return nil
}

func emptyLinks(root string) (paths []string) {
	entries, _ := os.ReadDir(filepath.Join(root, overlayDriver))
	for _, entry := range entries {
		path := filepath.Join(root, overlayDriver, entry.Name(), "link")
		if info, err := os.Lstat(path); err == nil && info.Size() == 0 {
			paths = append(paths, path)
		}
	}
	return paths
}

var linkName = regexp.MustCompile(`^[A-Z0-9]{26}$`)

// restoreLinks makes missing short links again, under the names by which
// podman's containers know them.
func restoreLinks(root string) error {
	links := filepath.Join(root, overlayDriver, "l")
	entries, _ := os.ReadDir(filepath.Join(root, overlayDriver))
	for _, entry := range entries {
		id := entry.Name()
		name, _ := os.ReadFile(filepath.Join(root, overlayDriver, id, "link"))
		if !linkName.Match(name) {
			continue
		}
		if err := disk.MkdirAll(links, 0o755); err != nil {
			return err
		}
		if err := disk.Symlink(filepath.Join("..", id, "diff"), filepath.Join(links, string(name))); err != nil && !errors.Is(err, fs.ErrExist) {
			return err
		}
	}
	return nil
}
