package guest

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"

	"golang.org/x/sys/unix"

	"github.com/sheaf/sheaf/internal/disk"
	"github.com/sheaf/sheaf/internal/format/bls"
	"github.com/sheaf/sheaf/internal/storepath"
	"github.com/sheaf/sheaf/internal/view/composefs/cfsmount"
)

// The places that a host's boot relies on. They are bootc's.
const (
	// Sysroot is where a running host has its store.
	Sysroot = "/sysroot"
	// DeployDir, in the store, has a directory for each deployment, named by its
	// composefs digest, with its etc and a link to var.
	DeployDir = storepath.State + "/deploy"
)

// The failures of a host.
var (
	NoStoreDevice = Code{10, "the store's disk did not appear",
		"root= must be UUID=, LABEL= or a device of a plain partition; an encrypted, LVM or RAID root needs an initramfs with sheaf's dracut module"}
	StoreMountFailed = Code{11, "cannot mount the store's filesystem",
		"check it with fsck from a rescue system, and check rootflags= and rootfstype="}
	ImageMountFailed = Code{12, "cannot mount the composefs image",
		"boot the other entry and have `sheaf fsck` repair the store; the kernel needs erofs, overlay and loop"}
	NotVerified = Code{13, "the root cannot be verified",
		"boot the other entry and have `sheaf fsck` repair the store; composefs=?DIGEST boots without fs-verity"}
	NoState = Code{14, "cannot mount /etc and /var",
		"the deployment's directory in " + DeployDir + " is damaged: boot the other entry and switch to this image again"}
)

// mountHost mounts the store, the image that the command line names, and that
// deployment's state.
func mountHost(cmdline Cmdline) error {
	line, err := os.ReadFile("/proc/cmdline") // since a root may be named twice
	if err != nil {
		return SetupFailed.wrap(err)
	}
	roots, err := bls.Cmdline(line).Roots()
	if err != nil {
		return ImageMountFailed.wrap(err)
	}
	if err := mountStore(cmdline); err != nil {
		return err
	}
	return mountDeployment(roots)
}

// mountDeployment mounts a root and its state on newRoot, from the store on Sysroot.
func mountDeployment(roots []bls.Root) error {
	root, err := mountRoot(roots)
	if err != nil {
		return err
	}
	return NoState.wrap(mountState(filepath.Join(Sysroot, DeployDir, root.Composefs.String())))
}

// mountRoot mounts the first of roots that the pool has.
func mountRoot(roots []bls.Root) (bls.Root, error) {
	// The image stays open for as long as the machine runs. Opened through Sysroot, it
	// would keep that mount busy at shutdown, so it is opened through a copy of the mount.
	store, err := unix.OpenTree(unix.AT_FDCWD, Sysroot, unix.OPEN_TREE_CLONE|unix.OPEN_TREE_CLOEXEC)
	if err != nil {
		return bls.Root{}, ImageMountFailed.wrap(fmt.Errorf("copy the mount of %s: %w", Sysroot, err))
	}
	defer func() { _ = unix.Close(store) }()
	path := func(r bls.Root) string {
		return fmt.Sprintf("/proc/self/fd/%d/%s/images/%s", store, storepath.Pool, r.Composefs)
	}
	first := slices.IndexFunc(roots, func(r bls.Root) bool {
		_, err := os.Stat(path(r))
		return err == nil && !r.Composefs.IsZero()
	})
	if first < 0 {
		return bls.Root{}, ImageMountFailed.wrap(errors.New("the store has no image that the kernel command line names"))
	}
	root := roots[first]
	err = cfsmount.Image{
		Path: path(root), Digest: root.Composefs, Objects: filepath.Join(Sysroot, storepath.Pool, "objects"),
		Verity: !root.VerityOptional, Trusted: true,
	}.Mount(newRoot)
	if errors.Is(err, disk.ErrNoVerity) || errors.Is(err, cfsmount.ErrWrongImage) || errors.Is(err, cfsmount.ErrOldKernel) {
		return root, NotVerified.wrap(err)
	}
	if err == nil && root.VerityOptional {
		say("fs-verity is not enforced for this root")
	}
	return root, ImageMountFailed.wrap(err)
}

func mountState(deployment string) error {
	for _, name := range []string{"/etc", "/var"} {
		if err := mount(deployment+name, newRoot+name, "", unix.MS_BIND, ""); err != nil {
			return err
		}
	}
	// The root is read-only, and not every init mounts something on /tmp.
	if info, err := os.Lstat(newRoot + "/tmp"); err == nil && info.IsDir() {
		if err := mount("tmpfs", newRoot+"/tmp", "tmpfs", unix.MS_NOSUID|unix.MS_NODEV, "mode=1777"); err != nil {
			return err
		}
	}
	if err := mount(Sysroot, newRoot+Sysroot, "", unix.MS_MOVE, ""); err != nil {
		return fmt.Errorf("move the store into the root: %w", err)
	}
	if err := closeJournalBeforeVar(); err != nil {
		say("%v", err) // which is no reason not to boot
	}
	return nil
}

// closeJournalBeforeVar has journald let go of /var before a shutdown unmounts it,
// which systemd arranges only for a /var that it has mounted itself.
func closeJournalBeforeVar() error {
	// Not in /run/systemd/system, from which programs conclude that systemd is running.
	const dir = "/run/systemd/system.control/systemd-journal-flush.service.d"
	if err := os.MkdirAll(dir, 0o755); err != nil {
		return err
	}
	return os.WriteFile(dir+"/10-sheaf.conf", []byte("[Unit]\nPartOf=var.mount\n"), 0o644)
}
