package host

import (
	"bytes"
	"cmp"
	"fmt"
	"path"
	"path/filepath"
	"slices"
	"strings"

	"github.com/sheaf/sheaf/internal/disk"
	"github.com/sheaf/sheaf/internal/format/bls"
	"github.com/sheaf/sheaf/internal/tree"
)

// DeviceTree chooses the device tree that a machine boots with. It is one of the
// words below, the name of one among the image's such as "allwinner/board.dtb",
// or the path of a file of this machine, which starts with "/" or ".". The empty
// one leaves the choice as it is.
type DeviceTree string

const (
	// DeviceTreeAuto is the image's one device tree if it has only that, and else
	// the firmware's.
	DeviceTreeAuto DeviceTree = "auto"
	// DeviceTreeNone is the firmware's.
	DeviceTreeNone DeviceTree = "none"
)

const (
	deviceTreeKey   = "devicetree"
	deviceTreeMagic = "\xd0\x0d\xfe\xed"
	maxDeviceTree   = 16 << 20
)

func (t DeviceTree) isFile() bool {
	return strings.HasPrefix(string(t), "/") || strings.HasPrefix(string(t), ".")
}

// chooseDeviceTree adds a device tree to d's boot files, if it needs one there.
func (d *deployment) chooseDeviceTree(files *tree.Tree) (err error) {
	byHand := func(f bls.Field) bool { return f.Key == deviceTreeKey }
	if d.DeviceTree != "" {
		d.machine.deviceTree, d.machine.fields = d.DeviceTree, slices.DeleteFunc(d.machine.fields, byHand)
	}
	var data []byte
	choice := cmp.Or(d.machine.deviceTree, DeviceTreeAuto)
	switch beside := "/usr/lib/modules/" + d.boot.version + "/" + deviceTreeFile; {
	case choice == DeviceTreeNone || slices.ContainsFunc(d.machine.fields, byHand):
		return nil
	case choice == DeviceTreeAuto:
		if _, _, absent := files.Resolve(beside); absent != nil {
			return nil
		}
		choice = DeviceTree(beside)
		data, err = files.ReadFile(beside, maxDeviceTree)
	case d.DeviceTree.isFile():
		data, err = disk.ReadFileAtMost(string(choice), maxDeviceTree)
	case choice.isFile(): // it was copied when it was chosen, and may be gone
		data, err = disk.ReadFileAtMost(filepath.Join(d.machine.kernelDir, deviceTreeFile), maxDeviceTree)
	default:
		data, err = namedDeviceTree(files, d.boot.version, string(choice))
	}
	if err == nil && !bytes.HasPrefix(data, []byte(deviceTreeMagic)) {
		err = fmt.Errorf("it is not a compiled device tree")
	}
	if err != nil {
		return fmt.Errorf("device tree %q: %w", choice, err)
	}
	d.boot.files[deviceTreeFile] = tree.Inline(data)
	return nil
}

// namedDeviceTree looks where Fedora, Debian and the kernel's own build put them.
func namedDeviceTree(files *tree.Tree, version, name string) ([]byte, error) {
	dirs := []string{"/usr/lib/modules/" + version + "/dtb", "/usr/lib/linux-image-" + version, "/boot/dtb-" + version, "/boot/dtbs/" + version}
	for _, dir := range dirs {
		if _, _, err := files.Resolve(path.Join(dir, name)); err == nil {
			return files.ReadFile(path.Join(dir, name), maxDeviceTree)
		}
	}
	return nil, fmt.Errorf("the image has none of that name in %s", strings.Join(dirs, ", "))
}
