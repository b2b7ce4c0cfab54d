package host

import (
	"errors"
	"slices"
	"strings"

	"github.com/sheaf/sheaf/internal/disk"
	"github.com/sheaf/sheaf/internal/format/bls"
)

// dracutModule ends the name, in a cpio archive, of a file of our dracut module.
const dracutModule = "/sheaf-setup-root.service\x00"

// ErrNeedsDracut says that nothing in an image could bring up the store's device.
var ErrNeedsDracut = errors.New("the store is on LUKS, LVM or RAID, and the image has no initramfs that can boot from there; " +
	"build one with sheaf's dracut module")

// isStacked reports whether a device is made of others.
func isStacked(device string) bool {
	return strings.HasPrefix(device, "/dev/mapper/") || strings.HasPrefix(device, "/dev/dm-") || strings.HasPrefix(device, "/dev/md")
}

// assemblesDevice reports whether an argument has an initramfs bring up such a device.
func assemblesDevice(arg bls.Arg) bool {
	key, _ := arg.Split()
	return slices.Contains([]string{"luks.uuid", "luks.name", "lvm.lv", "lvm.vg", "md.uuid", "auto"}, strings.TrimPrefix(key, "rd."))
}

// checkDevice refuses sheaf's own initramfs where the machine needs another. A
// stacked device alone does not tell: it may be the plain disk of a virtual machine.
func (h *Host) checkDevice(d *deployment) error {
	mount, err := disk.MountOf(h.Store.Dir())
	if err == nil && d.boot.ownInitramfs && isStacked(mount.Source) && (h.Running() || slices.ContainsFunc(d.machine.args, assemblesDevice)) {
		return ErrNeedsDracut
	}
	return err
}
