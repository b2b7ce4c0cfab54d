package host

import (
	"bufio"
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"

	"github.com/sheaf/sheaf/internal/disk"
	"github.com/sheaf/sheaf/internal/format/compression"
	"github.com/sheaf/sheaf/internal/format/cpio"
	"github.com/sheaf/sheaf/internal/format/fsverity"
	"github.com/sheaf/sheaf/internal/initramfs"
	"github.com/sheaf/sheaf/internal/progress"
	"github.com/sheaf/sheaf/internal/tree"
)

// ErrNeedsSHA512 says that an image's initramfs cannot read the store.
var ErrNeedsSHA512 = errors.New("the image's initramfs is bootc's, which reads only a store that names its files by SHA-512, and this one uses SHA-256")

// chooseInitramfs returns the image's initramfs if that can mount a composefs
// root, with the program that does. Else it makes ours, and returns no program.
func (h *Host) chooseInitramfs(ctx context.Context, kernel *initramfs.Kernel, arch string) (body tree.Body, program string, err error) {
	if kernel.Initrd != nil {
		program = composefsProgram(ctx, kernel.Initrd)
	}
	if program == bootcProgram && h.Store.Pool().Algorithm() != fsverity.SHA512 {
		return nil, "", ErrNeedsSHA512
	}
	if program != "" {
		return kernel.Initrd, program, nil
	}
	mount, err := disk.MountOf(h.Store.Dir())
	if err != nil {
		return nil, "", err
	}
	body, err = MakeInitramfs(ctx, kernel, arch, mount.Type)
	return body, "", err
}

// diskDrivers go into our initramfs if the kernel has them as modules: the disks
// of the common hypervisors, and of common hardware.
var diskDrivers = []string{
	"virtio_pci", "virtio_mmio", "virtio_blk", "virtio_scsi", "hv_storvsc", "xen_blkfront", "vmw_pvscsi",
	"sd_mod", "nvme", "vmd", "ahci", "ata_piix", "megaraid_sas", "mpt3sas",
	"xhci_pci", "ehci_pci", "usb_storage", "uas", "mmc_block", "sdhci_pci",
}

// MakeInitramfs packs sheaf-init with the modules with which a kernel mounts its
// root from a store on a filesystem of that type.
func MakeInitramfs(ctx context.Context, kernel *initramfs.Kernel, arch, filesystem string) (tree.Inline, error) {
	needed := []string{"erofs", "overlay", "loop", filesystem}
	lacking, err := kernel.Lacks(needed...)
	if err != nil {
		return nil, err
	}
	if len(lacking) > 0 {
		return nil, fmt.Errorf("the image's kernel %s has no %s, so it cannot mount its root from a store on %s", kernel.Version, strings.Join(lacking, " or "), filesystem)
	}
	init, err := initramfs.FindInit(arch)
	if err != nil {
		return nil, err
	}
	var archive bytes.Buffer
	// fs-verity asks for its hash by name, and there is no modprobe to answer.
	err = initramfs.Write(ctx, &archive, init, kernel, slices.Concat(needed, []string{"sha512_generic", "sha256_generic"}, diskDrivers))
	return archive.Bytes(), err
}

// composefsPrograms end the names, in a cpio archive, of the programs with which
// bootc, our dracut module and composefs-rs mount a root.
var composefsPrograms = []string{bootcProgram, dracutModule, "/composefs-setup-root\x00"}

const bootcProgram = "/bootc/initramfs-setup\x00"

// The limits of looking into an initramfs.
const (
	maxEarlyArchive = 64 << 20 // microcode, before the compressed part
	maxInitramfs    = 4 << 30
)

// composefsProgram returns the one of those programs that an initramfs has, or "".
// One that cannot be read has none, and ours is used.
func composefsProgram(ctx context.Context, initrd tree.Body) string {
	f, err := initrd.Open()
	if err != nil {
		return ""
	}
	defer f.Close()
	head := make([]byte, min(initrd.Size(), maxEarlyArchive))
	if _, err := f.ReadAt(head, 0); err != nil {
		return ""
	}
	_, end, _ := cpio.Read(head)
	rest, _, err := compression.NewReader(io.NewSectionReader(f, int64(end), initrd.Size()-int64(end)))
	if err != nil {
		return ""
	}
	defer rest.Close()
	const window, overlap = 1 << 20, 64
	all := bufio.NewReaderSize(progress.Reader(ctx, nil, io.MultiReader(bytes.NewReader(head[:end]), io.LimitReader(rest, maxInitramfs))), window)
	for {
		text, err := all.Peek(window)
		if i := slices.IndexFunc(composefsPrograms, func(name string) bool { return bytes.Contains(text, []byte(name)) }); i >= 0 {
			return composefsPrograms[i]
		}
		if err != nil {
			return ""
		}
		_, _ = all.Discard(window - overlap)
	}
}
