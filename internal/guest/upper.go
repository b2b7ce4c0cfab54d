package guest

import (
	"errors"
	"fmt"
	"os"
	"os/exec"
	"syscall"

	"golang.org/x/sys/unix"
)

// A writable disk that holds FreshMark at FreshOffset, where ext4 keeps its
// superblock, is formatted at boot. No other disk ever is.
const (
	FreshMark   = "SHED-FRESH-UPPER"
	FreshOffset = 1024
)

const (
	ext4Magic       = "\x53\xef"
	ext4MagicOffset = 1080
)

// Formatters are the places where an image may have the program for that.
var Formatters = []string{"/usr/sbin/mkfs.ext4", "/sbin/mkfs.ext4", "/usr/bin/mkfs.ext4", "/bin/mkfs.ext4"}

// FormatArgs are the arguments of mkfs.ext4, on the host or in the guest. They
// leave a sparse file sparse: it reads as zeros, so nothing needs clearing.
func FormatArgs(device string) []string {
	return []string{"-q", "-F", "-b", "4096", "-m", "0", "-O", "^resize_inode,sparse_super2", "-E", "lazy_itable_init=1,lazy_journal_init=1", device}
}

func mountUpper(device string) error {
	fresh, err := isFresh(device)
	if err != nil {
		return UpperUnknown.wrap(err)
	}
	if fresh {
		say("formatting %q", device)
		if err := formatUpper(device); err != nil {
			return FormatFailed.wrap(err)
		}
	}
	// noinit_itable: zeroing the inode tables would fill the host's sparse file.
	return UpperMountFailed.wrap(mount(device, upperDir, "ext4", 0, "noinit_itable,discard"))
}

// isFresh tells a fresh disk from an ext4 one, and fails for any other.
func isFresh(device string) (bool, error) {
	f, err := os.Open(device)
	if err != nil {
		return false, err
	}
	defer f.Close()
	var head [ext4MagicOffset + len(ext4Magic)]byte
	if _, err := f.ReadAt(head[:], 0); err != nil {
		return false, fmt.Errorf("read %q: %w", device, err)
	}
	switch {
	case string(head[ext4MagicOffset:]) == ext4Magic:
		return false, nil
	case string(head[FreshOffset:][:len(FreshMark)]) == FreshMark:
		return true, nil
	}
	return false, fmt.Errorf("%q has neither signature", device)
}

// formatUpper runs the image's mkfs.ext4 inside the image. A throwaway overlay
// gives it a /dev even where the image has no such directory.
func formatUpper(device string) error {
	const state, root = "/run/format", "/run/format/root"
	if err := mount("tmpfs", state, "tmpfs", 0, ""); err != nil {
		return err
	}
	if err := overlayImage(state, root); err != nil {
		return err
	}
	if err := mount("/dev", root+"/dev", "", unix.MS_BIND, ""); err != nil {
		return err
	}
	for _, program := range Formatters {
		// Only inside the chroot do the image's absolute symlinks resolve.
		cmd := exec.Command(program, FormatArgs(device)...)
		cmd.Dir, cmd.Stdout, cmd.Stderr = "/", os.Stderr, os.Stderr
		cmd.SysProcAttr = &syscall.SysProcAttr{Chroot: root}
		err := cmd.Run()
		if errors.Is(err, unix.ENOENT) {
			continue
		}
		if err != nil {
			return fmt.Errorf("%s: %w", program, err)
		}
		return errors.Join(unix.Unmount(state, unix.MNT_DETACH), os.Remove(state))
	}
	return errors.New("the image has no mkfs.ext4")
}
