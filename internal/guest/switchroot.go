package guest

import (
	"errors"
	"fmt"
	"io/fs"
	"os"

	"golang.org/x/sys/unix"
)

// switchRoot makes newRoot the root and runs its init in this process's place.
// It returns only if it fails.
func switchRoot(cmdline Cmdline) error {
	for _, m := range kernelMounts {
		if err := mount(m.dir, newRoot+m.dir, "", unix.MS_MOVE, ""); err != nil {
			return err
		}
	}
	// The initramfs cannot be unmounted, so its memory is freed by emptying it.
	// Failing to do so wastes a few megabytes, which is no reason not to boot.
	_ = os.RemoveAll("/" + ModuleDir)
	_ = os.Remove("/init")
	if err := os.Chdir(newRoot); err != nil {
		return err
	}
	if err := mount(".", "/", "", unix.MS_MOVE, ""); err != nil {
		return err
	}
	if err := errors.Join(unix.Chroot("."), os.Chdir("/")); err != nil {
		return fmt.Errorf("enter the root: %w", err)
	}
	inits := cmdline.Inits()
	for _, path := range inits {
		if _, err := os.Stat(path); !errors.Is(err, fs.ErrNotExist) {
			// The kernel gave us the arguments and variables that are meant for init.
			return fmt.Errorf("run %q: %w", path, unix.Exec(path, append([]string{path}, os.Args[1:]...), os.Environ()))
		}
	}
	return fmt.Errorf("there is no %q", inits[0])
}
