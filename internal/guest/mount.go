package guest

import (
	"errors"
	"fmt"
	"os"
	"strconv"
	"time"

	"golang.org/x/sys/unix"
)

// TimeoutArg is the kernel argument for how many seconds to wait for a disk.
const TimeoutArg = "sheaf.timeout"

const defaultTimeout = 30 * time.Second

// mount is mount(2) on a directory that it makes if need be.
func mount(source, dir, kind string, flags uintptr, options string) error {
	if err := os.MkdirAll(dir, 0o755); err != nil {
		return err
	}
	err := unix.Mount(source, dir, kind, flags, options)
	if errors.Is(err, unix.ENODEV) {
		return fmt.Errorf("the kernel has no %s filesystem", kind)
	}
	if err != nil {
		return fmt.Errorf("mount %q on %s: %w", source, dir, err)
	}
	return nil
}

// await calls try until it succeeds, because drivers find their disks in the
// background. When time is up it returns the last error.
func await(cmdline Cmdline, try func() error) error {
	timeout := defaultTimeout
	if seconds, err := strconv.ParseUint(cmdline[TimeoutArg], 10, 31); err == nil {
		timeout = time.Duration(seconds) * time.Second
	}
	for start := time.Now(); ; time.Sleep(10 * time.Millisecond) {
		err := try()
		if err == nil {
			return nil
		}
		if time.Since(start) >= timeout {
			return fmt.Errorf("waited %v: %w", timeout, err)
		}
	}
}

// awaitDevice waits until path is a block device.
func awaitDevice(cmdline Cmdline, path string) error {
	return await(cmdline, func() error {
		if info, err := os.Stat(path); err != nil || info.Mode().Type() != os.ModeDevice {
			return fmt.Errorf("there is no block device %q", path)
		}
		return nil
	})
}
