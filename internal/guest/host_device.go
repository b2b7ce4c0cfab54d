package guest

import (
	"cmp"
	"errors"
	"fmt"
	"os"
	"strings"

	"golang.org/x/sys/unix"

	"github.com/sheaf/sheaf/internal/format/superblock"
)

// mountStore mounts the filesystem that root= names on Sysroot. It is always
// writable, whatever the command line says, since /etc and /var are in it.
func mountStore(cmdline Cmdline) error {
	spec := cmdline["root"]
	if !strings.HasPrefix(spec, "UUID=") && !strings.HasPrefix(spec, "LABEL=") && !strings.HasPrefix(spec, "/dev/") {
		return NoStoreDevice.wrap(fmt.Errorf("root=%q names no device", spec))
	}
	var device string
	err := await(cmdline, func() (err error) {
		device, err = findDevice(spec, blockDevices())
		return err
	})
	if err != nil {
		return NoStoreDevice.wrap(err)
	}
	identity, err := superblock.IdentifyPath(device)
	kind := cmp.Or(cmdline["rootfstype"], identity.Type)
	if kind == "" {
		return StoreMountFailed.wrap(fmt.Errorf("%s: %w", device, err))
	}
	flags, options := splitMountOptions(cmdline["rootflags"])
	return StoreMountFailed.wrap(mount(device, Sysroot, kind, flags, options))
}

func blockDevices() (paths []string) {
	entries, _ := os.ReadDir("/sys/class/block")
	for _, entry := range entries {
		paths = append(paths, "/dev/"+strings.ReplaceAll(entry.Name(), "!", "/"))
	}
	return paths
}

// findDevice picks the one device that spec means. It refuses several: they may
// be the halves of a mirror, which writing to one would ruin.
func findDevice(spec string, devices []string) (string, error) {
	var found []string
	for _, device := range devices {
		if device == spec {
			return device, nil
		}
		id, err := superblock.IdentifyPath(device)
		if err == nil && IsDevice(spec, id) {
			found = append(found, device)
		}
	}
	switch len(found) {
	case 0:
		return "", fmt.Errorf("no device is %q", spec)
	case 1:
		return found[0], nil
	}
	return "", errors.New(strings.Join(found, " and ") + " are all " + spec)
}

// IsDevice reports whether the value of root= names a filesystem by UUID or label.
func IsDevice(spec string, id superblock.Identity) bool {
	return strings.EqualFold(spec, "UUID="+id.UUID) || (id.Label != "" && spec == "LABEL="+id.Label)
}

// mountFlags are the options that mount(2) takes as flags, and a filesystem refuses.
var mountFlags = map[string]uintptr{
	"defaults": 0, "rw": 0, "ro": 0, "noatime": unix.MS_NOATIME, "nodiratime": unix.MS_NODIRATIME,
	"relatime": unix.MS_RELATIME, "strictatime": unix.MS_STRICTATIME, "nodev": unix.MS_NODEV, "nosuid": unix.MS_NOSUID,
}

func splitMountOptions(list string) (flags uintptr, rest string) {
	var options []string
	for option := range strings.SplitSeq(list, ",") {
		if flag, ok := mountFlags[option]; ok {
			flags |= flag
		} else if option != "" {
			options = append(options, option)
		}
	}
	return flags, strings.Join(options, ",")
}
