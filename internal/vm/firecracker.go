package vm

import (
	"context"
	"errors"
	"fmt"
	"path/filepath"

	"github.com/sheaf/sheaf/internal/format/bls"
	"github.com/sheaf/sheaf/internal/progress"
)

// Firecracker is what `firecracker --config-file` reads: a FullVmConfiguration
// of its API schema.
type Firecracker struct {
	BootSource struct {
		Kernel string      `json:"kernel_image_path"`
		Initrd string      `json:"initrd_path"`
		Args   bls.Cmdline `json:"boot_args"`
	} `json:"boot-source"`
	Drives  []firecrackerDrive `json:"drives"`
	Machine struct {
		CPUs      int   `json:"vcpu_count"`
		MemoryMiB int64 `json:"mem_size_mib"`
	} `json:"machine-config"`
	Interfaces []firecrackerInterface `json:"network-interfaces,omitempty"`
}

type firecrackerDrive struct {
	ID       string `json:"drive_id"`
	Path     string `json:"path_on_host"`
	Root     bool   `json:"is_root_device"`
	ReadOnly bool   `json:"is_read_only"`
	Cache    string `json:"cache_type,omitempty"`
}

type firecrackerInterface struct {
	ID  string `json:"iface_id"`
	Tap string `json:"host_dev_name"`
}

const maxFirecrackerCPUs = 32

// Firecracker describes a VM to that monitor. It has no user networking, so
// the VM gets the host's tap device of this name, or with "" no network.
func (m *Manager) Firecracker(ctx context.Context, name, tap string) (*Firecracker, error) {
	v, err := m.load(name)
	if err != nil {
		return nil, err
	}
	if v.CPUs > maxFirecrackerCPUs || v.CPUs > 1 && v.CPUs%2 == 1 {
		return nil, fmt.Errorf("the VM has %d CPUs, and Firecracker takes 1 or an even number up to %d", v.CPUs, maxFirecrackerCPUs)
	}
	if err := v.checkBootFiles(ctx, m.instanceDir(name)); err != nil {
		return nil, err
	}
	lower, err := m.Images.Lower(ctx, v.LowerDigest, v.Labelled)
	if err != nil {
		return nil, err
	}
	var config Firecracker
	// Firecracker exits when the guest resets through the keyboard controller.
	if config.BootSource.Args, err = v.cmdline("console=ttyS0", "reboot=k", "panic=1"); err != nil {
		return nil, err
	}
	config.BootSource.Kernel = filepath.Join(m.instanceDir(name), kernelFile)
	config.BootSource.Initrd = filepath.Join(m.instanceDir(name), initrdFile)
	// Neither is a root device, which Firecracker would put first and name in
	// root=. Its default cache ignores the guest's flushes.
	config.Drives = []firecrackerDrive{
		{ID: "upper", Path: m.upperPath(name), Cache: "Writeback"},
		{ID: "lower", Path: lower, ReadOnly: true},
	}
	config.Machine.CPUs, config.Machine.MemoryMiB = v.CPUs, v.MemoryMiB
	if tap != "" {
		config.Interfaces = []firecrackerInterface{{ID: "eth0", Tap: tap}}
	} else if v.Network != NoNetwork {
		progress.Warnf(ctx, "%v, so %s has no network", ErrNoTap, name)
	}
	if len(v.Ports) > 0 {
		progress.Warnf(ctx, "Firecracker publishes no ports; reach %s through its tap device", name)
	}
	return &config, nil
}

// ErrNoTap stands in the warning that a VM under Firecracker gets no network.
var ErrNoTap = errors.New("Firecracker has no user networking")
