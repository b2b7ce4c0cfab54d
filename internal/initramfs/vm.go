package initramfs

import (
	"context"
	"fmt"
	"io"
	"slices"
	"strings"
)

var (
	// vmNeeds are the drivers without which no VM mounts its root.
	vmNeeds = []string{"virtio_blk", "erofs", "ext4", "overlay"}
	// vmWants are the buses of QEMU and Firecracker, and then what an image
	// without udev or without modules could not load by itself: the network
	// card, entropy, and the power button that stops it cleanly.
	vmWants = []string{"virtio_pci", "virtio_mmio", "virtio_net", "virtio_rng", "button", "evdev"}
)

// WriteForVM is Write with the modules of a VM. It refuses a kernel that is
// known to lack one that the root needs.
func WriteForVM(ctx context.Context, w io.Writer, init *Init, kernel *Kernel) error {
	lacking, err := kernel.Lacks(vmNeeds...)
	if err != nil {
		return err
	}
	if len(lacking) > 0 {
		return fmt.Errorf("kernel %s has no %s, built in or as a module; use another kernel", kernel.Version, strings.Join(lacking, " or "))
	}
	return Write(ctx, w, init, kernel, slices.Concat(vmWants, vmNeeds))
}
