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
	lacksHardware := false
	for _, entry := range entries {
		image, err := os.ReadFile(filepath.Join("/", ModuleDir, entry.Name()))
		if err != nil {
			return err
		}
		switch err := unix.InitModule(image, ""); {
		case err == nil, errors.Is(err, unix.EEXIST):
		case errors.Is(err, unix.ENODEV): // a driver for hardware that this machine lacks
			lacksHardware = true
		case errors.Is(err, unix.ENOENT) && lacksHardware: // one that needs such a driver's symbols
		default:
			say("load module %q: %v", entry.Name(), err)
		}
	}
	return nil
}
