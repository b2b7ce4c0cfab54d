package guest

import (
	"cmp"
	"errors"
	"fmt"
	"os"
	"syscall"

	"golang.org/x/sys/unix"
)

// The kernel arguments of a VM. They are shed's, like the mark of a fresh disk,
// so that an image which ships shed's initrd boots in the same way.
const (
	NameArg  = "shed.name"
	LowerArg = "shed.lower"
	UpperArg = "shed.upper"
)

// The disks of a VM.
const (
	UpperDevice = "/dev/vda"
	LowerDevice = "/dev/vdb"
)

// Where the guest can see its two disks. systemd leaves mounts below
// /run/initramfs until the very end and then makes them read-only, so a clean
// shutdown leaves a clean ext4.
const (
	lowerDir = "/run/initramfs/sheaf/lower"
	upperDir = "/run/initramfs/sheaf/upper"
)

const labelXattr = "security.selinux"

// mountVM lays the writable disk over the image.
func mountVM(cmdline Cmdline) error {
	lower, upper := cmdline[LowerArg], cmp.Or(cmdline[UpperArg], UpperDevice)
	if err := awaitDevice(cmdline, lower); err != nil {
		return NoLower.wrap(err)
	}
	if err := mount(lower, lowerDir, "erofs", unix.MS_RDONLY, ""); err != nil {
		return LowerMountFailed.wrap(err)
	}
	if err := awaitDevice(cmdline, upper); err != nil {
		return NoUpper.wrap(err)
	}
	if err := mountUpper(upper); err != nil {
		return err
	}
	if name := cmdline[NameArg]; name != "" {
		if err := unix.Sethostname([]byte(name)); err != nil {
			say("set host name %q: %v", name, err)
		}
	}
	return OverlayFailed.wrap(overlayImage(upperDir, newRoot))
}

// overlayImage mounts the image at dir, with its changes kept below state.
func overlayImage(state, dir string) error {
	changes, work := state+"/upper", state+"/work"
	if _, err := os.Lstat(changes); err != nil {
		if err := mkdirLike(changes, lowerDir); err != nil {
			return err
		}
	}
	if err := os.MkdirAll(work, 0o700); err != nil {
		return err
	}
	// The disk is made before any SELinux policy is loaded, and / shows the label
	// of the upper directory.
	label := make([]byte, 256)
	if n, err := unix.Getxattr(lowerDir, labelXattr, label); err == nil {
		for _, dir := range []string{state, state + "/lost+found", changes, work} {
			_ = unix.Setxattr(dir, labelXattr, label[:n], unix.XATTR_CREATE) // it has one after the first boot
		}
	}
	// Without redirect_dir, renaming a directory of the image fails with EXDEV,
	// which package managers do not expect.
	return mount("overlay", dir, "overlay", 0, fmt.Sprintf("lowerdir=%s,upperdir=%s,workdir=%s,redirect_dir=on", lowerDir, changes, work))
}

// mkdirLike copies a directory's owner and mode, because the root of an overlay
// shows those of its upper directory.
func mkdirLike(dir, model string) error {
	var st syscall.Stat_t
	if err := syscall.Stat(model, &st); err != nil {
		return err
	}
	if err := os.Mkdir(dir, 0o755); err != nil {
		return err
	}
	return errors.Join(os.Chown(dir, int(st.Uid), int(st.Gid)), syscall.Chmod(dir, st.Mode&0o7777))
}

// powerOff ends a VM that cannot boot, so that it does not pass for running.
func powerOff() {
	unix.Sync()
	_ = unix.Reboot(unix.LINUX_REBOOT_CMD_POWER_OFF) // a panic follows if it fails
}
