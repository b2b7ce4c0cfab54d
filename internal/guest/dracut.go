package guest

import (
	"errors"
	"os"

	"golang.org/x/sys/unix"

	"github.com/sheaf/sheaf/internal/format/bls"
)

// SetUpRoot is a host's boot inside another initramfs, which has mounted the store
// on Sysroot and will switch to whatever is there. It puts the root in the store's
// place, or prints why it cannot and reports false.
func SetUpRoot() bool {
	err := setUpRoot()
	if err != nil {
		report(err)
	}
	return err == nil
}

func setUpRoot() error {
	// On a running host, /sysroot is the store too.
	if _, err := os.Stat("/etc/initrd-release"); err != nil {
		return SetupFailed.wrap(errors.New("this is not an initramfs"))
	}
	line, err := os.ReadFile("/proc/cmdline")
	if err != nil {
		return SetupFailed.wrap(err)
	}
	roots, err := bls.Cmdline(line).Roots()
	if err != nil {
		return ImageMountFailed.wrap(err)
	}
	// systemd shares all mounts, and a shared one cannot be moved.
	if err := errors.Join(mount("", "/", "", unix.MS_REC|unix.MS_PRIVATE, ""), os.MkdirAll(newRoot, 0o755)); err != nil {
		return SetupFailed.wrap(err)
	}
	// /etc and /var are in the store, so it is writable whatever the command line says.
	if unix.Access(Sysroot, unix.W_OK) != nil {
		flags, _ := splitMountOptions(ParseCmdline(bls.Cmdline(line))["rootflags"])
		if err := mount("", Sysroot, "", unix.MS_REMOUNT|flags, ""); err != nil {
			return StoreMountFailed.wrap(err)
		}
	}
	if err := mountDeployment(roots); err != nil {
		return err
	}
	return SwitchFailed.wrap(mount(newRoot, Sysroot, "", unix.MS_MOVE, ""))
}
