package host

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"path/filepath"
	"slices"
	"strings"

	"golang.org/x/sys/unix"

	"github.com/sheaf/sheaf/internal/disk"
	"github.com/sheaf/sheaf/internal/progress"
	"github.com/sheaf/sheaf/internal/tree"
)

// FAT has no journal. A power cut while it is written may leave damage on which the
// kernel makes it read-only, and then no update succeeds until fsck has run.

// warnIfFATUnchecked warns if one of mounts, which are lines of fstab, is FAT and
// the image has nothing with which its boot could check that.
func warnIfFATUnchecked(ctx context.Context, mounts []string, files *tree.Tree) {
	isFAT := func(line string) bool { return slices.Contains(strings.Fields(line), "vfat") }
	hasFsck := func(dir string) bool { _, _, err := files.Resolve(dir + "/fsck.vfat"); return err == nil }
	if slices.ContainsFunc(mounts, isFAT) && !slices.ContainsFunc([]string{"/usr/sbin", "/usr/bin", "/sbin"}, hasFsck) {
		progress.Warnf(ctx, "the image has no fsck.vfat, so a power cut during an update may stop later updates until the boot partition is repaired; add dosfstools to it")
	}
}

// replaceOnBoot replaces a file or directory of the boot partition, atomically and
// durably. It calls write to make the new content under the temporary name next, and
// then move to put that at path.
//
// The whole partition is synced before and after the move. On FAT, syncing one file
// writes its name before the table of its clusters, and a power cut between the two is
// damage. Syncing only the directory would leave the new name empty.
func (h *Host) replaceOnBoot(path, next string, move func(next, path string) error, write func(next string) error) error {
	barrier, err := disk.NewBarrier(h.Boot)
	if err != nil {
		return err
	}
	defer barrier.Close()
	if err := h.removeFromBoot(next, disk.RemoveAll); err != nil {
		return err
	}
	if err := h.makeRoomBeside(next); err != nil {
		return err
	}
	if err := write(next); err != nil {
		return err
	}
	if err := barrier.Sync(); err != nil {
		return err
	}
	if err := move(next, path); err != nil {
		return err
	}
	return barrier.Sync()
}

// roomHolder is the longest name that FAT allows. In a directory, it takes more room than
// the temporary and the final name of a kernel's directory do together.
var roomHolder = "sheaf-" + strings.Repeat("x", 249)

// makeRoomBeside makes sure that creating the path next will not make a directory grow
// which the firmware reads: the partition's root for a kernel, and loader/ for the rest.
//
// On FAT, growing changes two places in the table of clusters. If a power cut leaves only
// the link to the new cluster, the firmware finds no file in that directory. Linux writes
// the two in a safe order only while the filesystem is mounted sync. So a file with a long
// name is made in that mode and removed again. The directory keeps the room that it gained.
func (h *Host) makeRoomBeside(next string) error {
	dir := h.Boot
	if filepath.Dir(next) != filepath.Clean(h.Boot) {
		dir = filepath.Join(h.Boot, filepath.Dir(entriesDir))
	}
	if !disk.Exists(dir) {
		return nil
	}
	return disk.SynchronouslyOnFAT(h.Boot, func() error {
		holder := filepath.Join(dir, roomHolder)
		if err := disk.WriteNew(holder, nil, 0o600); err != nil && !errors.Is(err, fs.ErrExist) {
			return nil //nolint:nilerr // The real name is shorter and may fit. If not, making it reports the error.
		}
		return disk.Remove(holder)
	})
}

// removeFromBoot calls remove on a path of the boot partition. FAT frees a file's
// clusters at once, and writes its table before its directories, so a power cut could
// leave a name that leads to free space. It frees nothing that is open, so the tree is
// held open until its names are gone from the disk. A cut then only leaks the space.
func (h *Host) removeFromBoot(path string, remove func(path string) error) error {
	if !disk.Exists(path) {
		return nil
	}
	var held []int
	_ = filepath.WalkDir(path, func(name string, _ fs.DirEntry, _ error) error { // remove reports what is wrong
		if fd, err := unix.Open(name, unix.O_PATH|unix.O_NOFOLLOW|unix.O_CLOEXEC, 0); err == nil {
			held = append(held, fd)
		}
		return nil
	})
	err := errors.Join(remove(path), disk.SyncFS(h.Boot))
	for _, fd := range held {
		_ = unix.Close(fd) // nothing was written through it
	}
	return err
}

// explainReadOnly adds to err what to do if the boot partition takes no writes.
func (h *Host) explainReadOnly(err error) error {
	if errors.Is(err, unix.EROFS) && errors.Is(unix.Access(h.Boot, unix.W_OK), unix.EROFS) {
		return fmt.Errorf("%w; if the kernel's log says that the boot partition is damaged, unmount it and run fsck on it", err)
	}
	return err
}
