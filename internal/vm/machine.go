package vm

import (
	"cmp"
	"fmt"
	"slices"

	"github.com/opencontainers/go-digest"

	"github.com/sheaf/sheaf/internal/format/bls"
	"github.com/sheaf/sheaf/internal/guest"
	"github.com/sheaf/sheaf/internal/image"
)

// Network is how a VM is connected.
type Network string

// The networks.
const (
	UserNetwork Network = "user" // QEMU's NAT, which needs no privileges
	NoNetwork   Network = "none"
)

// Hardware is what a person may choose about a VM. Zero means the default.
type Hardware struct {
	CPUs       int       `json:"cpus"`
	MemoryMiB  int64     `json:"memory_mib"`
	DiskBytes  int64     `json:"upper_size_bytes"`
	Network    Network   `json:"network"`
	KernelArgs []bls.Arg `json:"kernel_args"`
	Ports      []Port    `json:"ports,omitempty"`
}

// Defaults is the hardware of a VM for which nothing was chosen.
var Defaults = Hardware{CPUs: 2, MemoryMiB: 1024, DiskBytes: 10 << 30, Network: UserNetwork, KernelArgs: []bls.Arg{}}

// The limits of the hardware.
const (
	maxCPUs       = 255
	minMemoryMiB  = 128
	minDiskBytes  = 16 << 20
	maxDiskBytes  = 8 << 40
	maxKernelArgs = 1536 // bytes, which with ours stay within the kernel's 2048
)

// over fills in what h leaves open from base. Kernel arguments add up. Ports
// are not handed down, since only one VM at a time can have each.
func (h Hardware) over(base Hardware) Hardware {
	return Hardware{
		CPUs: cmp.Or(h.CPUs, base.CPUs), MemoryMiB: cmp.Or(h.MemoryMiB, base.MemoryMiB),
		DiskBytes: cmp.Or(h.DiskBytes, base.DiskBytes), Network: cmp.Or(h.Network, base.Network),
		KernelArgs: append(slices.Clone(base.KernelArgs), h.KernelArgs...), Ports: h.Ports,
	}
}

// Check fails for hardware that no VM can have.
func (h Hardware) Check() error {
	h = h.over(Defaults)
	args, err := bls.Join(h.KernelArgs...)
	switch {
	case err != nil:
		return err
	case len(args) > maxKernelArgs:
		return fmt.Errorf("the kernel arguments exceed the limit of %d bytes", maxKernelArgs)
	case h.CPUs < 1 || h.CPUs > maxCPUs:
		return fmt.Errorf("a VM has 1 to %d CPUs", maxCPUs)
	case h.MemoryMiB < minMemoryMiB:
		return fmt.Errorf("a VM needs at least %dM of memory", minMemoryMiB)
	case h.DiskBytes < minDiskBytes || h.DiskBytes > maxDiskBytes:
		return fmt.Errorf("a VM's disk has %dM to %dT", minDiskBytes>>20, int64(maxDiskBytes)>>40)
	case h.Network != UserNetwork && h.Network != NoNetwork:
		return fmt.Errorf("the network is %s or %s, not %q", UserNetwork, NoNetwork, h.Network)
	}
	return h.checkPorts()
}

// Machine is what a VM hands down to its snapshots, and they to their clones.
type Machine struct {
	// Image is what the image was called. It is never looked up again.
	Image        string        `json:"image"`
	LowerDigest  digest.Digest `json:"lower_digest"` // of the manifest
	Architecture string        `json:"architecture"`
	// BootFiles are the digests of the kernel and the initrd. Early records have none.
	BootFiles map[string]digest.Digest `json:"boot_files,omitempty"`
	// Labelled says that its lower disk has SELinux labels. The first release gave none.
	Labelled bool `json:"labelled,omitempty"`
	Hardware
}

func (m Machine) check() error {
	if err := image.CheckDigest(m.LowerDigest); err != nil {
		return err
	}
	if _, err := platformOf(m.Architecture); err != nil {
		return err
	}
	return m.Check()
}

// platform is what differs between processors.
type platform struct {
	qemu, debianPackage string
	machine             string
	console             string // the guest's name for QEMU's serial port
}

func platformOf(arch string) (platform, error) {
	switch arch {
	case "amd64":
		return platform{"qemu-system-x86_64", "qemu-system-x86", "q35", "ttyS0"}, nil
	case "arm64":
		return platform{"qemu-system-aarch64", "qemu-system-arm", "virt,gic-version=max", "ttyAMA0"}, nil
	}
	return platform{}, fmt.Errorf("VMs are amd64 or arm64, and the image is for %q", arch)
}

// cmdline is a VM's kernel command line: the monitor's arguments, ours, and
// last the person's, which therefore win.
func (v *Instance) cmdline(monitor ...bls.Arg) (bls.Cmdline, error) {
	return bls.Join(slices.Concat(monitor, []bls.Arg{
		bls.Arg(guest.NameArg + "=" + v.Name),
		guest.UpperArg + "=" + guest.UpperDevice,
		guest.LowerArg + "=" + guest.LowerDevice,
		// Otherwise every VM of an image has the name in its /etc/hostname.
		bls.Arg("systemd.hostname=" + v.Name),
	}, v.KernelArgs)...)
}
