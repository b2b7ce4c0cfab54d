package guest

import (
	"errors"
	"io/fs"
	"os"
	"path/filepath"

	"golang.org/x/sys/unix"
)

// ModuleDir is the directory of the initramfs that holds kernel modules,
// uncompressed and named so that they sort in the order of loading.
const ModuleDir = "modules"

// loadModules loads them all. One that does not load is only reported: the
// mount that needs it will fail with the better code.
func loadModules() error {
	entries, err := os.ReadDir("/" + ModuleDir)
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	for _, entry := range entries {
		image, err := os.ReadFile(filepath.Join("/", ModuleDir, entry.Name()))
		if err != nil {
			return err
		}
		// ENODEV is a driver for hardware that this machine lacks.
		if err := unix.InitModule(image, ""); err != nil && !errors.Is(err, unix.EEXIST) && !errors.Is(err, unix.ENODEV) {
			say("load module %q: %v", entry.Name(), err)
		}
	}
	return nil
}
