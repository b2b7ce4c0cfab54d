package cfsmount

import (
	"errors"
	"fmt"
	"strings"

	"golang.org/x/sys/unix"

	"github.com/sheaf/sheaf/internal/disk"
)

// Unmount undoes Mount. It refuses to unmount anything but a composefs image.
func Unmount(dir string) error {
	m, err := disk.MountOf(dir)
	if err != nil {
		return err
	}
	if m.Below != "" || m.Type != "overlay" || !strings.HasPrefix(m.Source, sourcePrefix) {
		return errors.New("no composefs image is mounted there")
	}
	switch err := unix.Unmount(m.Dir, unix.UMOUNT_NOFOLLOW); {
	case errors.Is(err, unix.EBUSY):
		return fmt.Errorf("%w; close what is open in it, and leave its directories", err)
	case errors.Is(err, unix.EPERM):
		return fmt.Errorf("%w; run as root", err)
	default:
		return err
	}
}
