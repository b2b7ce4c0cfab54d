package store

import (
	"fmt"
	"os"
	"os/user"
	"path/filepath"
	"strconv"
	"syscall"

	"github.com/sheaf/sheaf/internal/disk"
)

// ForeignError says that root was about to change another user's store.
type ForeignError struct{ Dir, Owner string }

func (e *ForeignError) Error() string {
	return fmt.Sprintf("the store %s belongs to the user %s, who could not use what root wrote there", e.Dir, e.Owner)
}

// CheckOwner fails with a *ForeignError if this process is root and another user
// made the store in dir. Root may still read it.
func CheckOwner(dir string) error {
	marker, err := os.Stat(filepath.Join(dir, versionFile))
	if os.Geteuid() != 0 || err != nil || ownerOf(marker) == 0 {
		return nil //nolint:nilerr // opening the store reports it
	}
	// Some filesystems, such as NFS, give root's own files to another user.
	if probe, err := disk.Scratch(dir); err == nil {
		defer probe.Close()
		if info, err := probe.Stat(); err == nil && ownerOf(info) == ownerOf(marker) {
			return nil
		}
	}
	owner := strconv.FormatUint(uint64(ownerOf(marker)), 10)
	if known, err := user.LookupId(owner); err == nil {
		owner = known.Username
	}
	return &ForeignError{dir, owner}
}

func ownerOf(info os.FileInfo) uint32 { return info.Sys().(*syscall.Stat_t).Uid }
