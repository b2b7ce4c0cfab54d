package host

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"

	"github.com/sheaf/sheaf/internal/disk"
	"github.com/sheaf/sheaf/internal/format/bls"
	"github.com/sheaf/sheaf/internal/format/superblock"
	"github.com/sheaf/sheaf/internal/guest"
	"github.com/sheaf/sheaf/internal/store"
	"github.com/sheaf/sheaf/internal/storepath"
)

// storeNames is what a store that was never installed on may have in its root.
var storeNames = []string{
	storepath.Work, storepath.Blobs, storepath.Pool, storepath.Podman, storepath.Disks, "index.json", "oci-layout",
	storepath.OSTree, storepath.Parses, storepath.Version, stateDir,
}

// Why a host cannot be installed on a directory.
var (
	ErrNotAFilesystem = errors.New("it is not the root of a filesystem")
	ErrUnknownDevice  = errors.New("cannot identify the device")
)

// Target is a filesystem that a host can be installed on.
type Target struct {
	dir    string
	before []string  // the names in it
	args   []bls.Arg // how a kernel finds it
	fstab  string    // how the host finds its boot partition
	// Warnings say what may keep the host from booting.
	Warnings []string
}

// Inspect checks that dir is the root of a mounted filesystem with nothing on it
// but, at most, a store. boot is as for Open. If args has root=, the device need
// not be readable. It changes nothing.
func Inspect(dir, boot string, args []bls.Arg) (*Target, error) {
	mount, err := disk.MountOf(dir)
	if err != nil {
		return nil, err
	}
	if mount.Below != "" || (mount.Root != "/" && mount.Type != "btrfs") {
		return nil, ErrNotAFilesystem
	}
	t := &Target{dir: mount.Dir, args: []bls.Arg{"rw"}}
	if err := t.checkEmpty(boot); err != nil {
		return nil, err
	}
	if !slices.ContainsFunc(args, namesDevice) {
		id, err := superblock.IdentifyPath(mount.Source)
		if err != nil {
			return nil, fmt.Errorf("%w %s: %w", ErrUnknownDevice, mount.Source, err)
		}
		t.args = append(t.args, bls.Arg("root=UUID="+id.UUID))
	}
	if mount.Root != "/" {
		t.args = append(t.args, bls.Arg("rootflags=subvol="+mount.Root))
	}
	if isStacked(mount.Source) && !slices.ContainsFunc(args, assemblesDevice) {
		t.Warnings = append(t.Warnings, mount.Source+" may be LUKS, LVM or RAID, which takes sheaf's dracut module in the image and a kernel argument such as rd.luks.uuid= or rd.lvm.lv=")
	}
	return t, t.findBoot(boot)
}

func (t *Target) checkEmpty(boot string) error {
	files, err := os.ReadDir(t.dir)
	if err != nil {
		return err
	}
	if disk.Exists(filepath.Join(t.dir, osDir)) && !disk.Exists(filepath.Join(t.dir, installing)) {
		return errInstalled
	}
	for _, file := range files {
		name := file.Name()
		t.before = append(t.before, name)
		ours := slices.Contains(storeNames, name) && disk.Exists(filepath.Join(t.dir, storeNames[0]))
		isBoot := name == bootDir || disk.SameFile(filepath.Join(t.dir, name), boot)
		if !ours && !isBoot && name != "lost+found" && name != storepath.Settings {
			return fmt.Errorf("the filesystem is not empty: it has %q", name)
		}
	}
	return nil
}

// findBoot works out how the running host will have its boot partition at boot/
// in the store, where sheaf looks, and at /boot, where everything else does.
func (t *Target) findBoot(boot string) error {
	own, running := filepath.Join(t.dir, bootDir), guest.Sysroot+"/"+bootDir
	t.fstab = running + " /boot none bind 0 0\n"
	if boot == "" && !disk.Exists(own) {
		return nil
	} else if boot == "" {
		boot = own
	}
	mount, err := disk.MountOf(boot)
	if err != nil {
		return fmt.Errorf("find the boot partition: %w", err)
	}
	if mount.Dir == t.dir && mount.Below == "/"+bootDir {
		return nil
	} else if mount.Dir == t.dir {
		return fmt.Errorf("nothing is mounted on %s; on the root filesystem, boot files go in %s", boot, own)
	}
	id, err := superblock.IdentifyPath(mount.Source)
	if err != nil || mount.Below != "" || mount.Root != "/" {
		t.Warnings = append(t.Warnings, fmt.Sprintf("%s is not a mounted partition; add the one that it is copied to to the host's /etc/fstab, on %s", boot, running))
		return nil
	}
	t.addBootPartition(id)
	return nil
}

func (t *Target) addBootPartition(id superblock.Identity) {
	options := "nosuid,nodev,noexec"
	if id.Type == "vfat" {
		options += ",umask=0077"
	}
	t.fstab = fmt.Sprintf("UUID=%s %s/%s %s %s 0 2\n", id.UUID, guest.Sysroot, bootDir, id.Type, options) + t.fstab
}

// Restore empties the filesystem again after a failed install, unless it had a
// store before or the host came far enough to boot. Close the store first.
func (t *Target) Restore() error {
	if slices.Contains(t.before, storeNames[0]) || !store.Exists(t.dir) || disk.Exists(filepath.Join(t.dir, osDir)) {
		return nil
	}
	var err error
	for _, name := range slices.Backward(append(slices.Clone(storeNames), bootDir)) {
		if !slices.Contains(t.before, name) {
			err = errors.Join(err, disk.RemoveAll(filepath.Join(t.dir, name)))
		}
	}
	return err
}
