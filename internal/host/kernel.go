package host

import (
	"bufio"
	"bytes"
	"context"
	"crypto/sha256"
	"encoding/hex"
	"errors"
	"fmt"
	"io"
	"path"
	"path/filepath"
	"slices"
	"strings"

	"github.com/sheaf/sheaf/internal/disk"
	"github.com/sheaf/sheaf/internal/format/bls"
	"github.com/sheaf/sheaf/internal/format/compression"
	"github.com/sheaf/sheaf/internal/format/cpio"
	"github.com/sheaf/sheaf/internal/initramfs"
	"github.com/sheaf/sheaf/internal/progress"
	"github.com/sheaf/sheaf/internal/tree"
)

const (
	kernelPrefix = "bootc_composefs-"
	kernelFile   = "vmlinuz"
	initrdFile   = "initrd"
	// bootReserve is kept free on a boot partition, so that entries can always change.
	bootReserve = 1 << 20
)

// diskDrivers go into our initramfs if the kernel has them as modules: the disks
// of the common hypervisors, and of common hardware.
var diskDrivers = []string{
	"virtio_pci", "virtio_mmio", "virtio_blk", "virtio_scsi", "hv_storvsc", "xen_blkfront", "vmw_pvscsi",
	"sd_mod", "nvme", "vmd", "ahci", "ata_piix", "megaraid_sas", "mpt3sas",
	"xhci_pci", "ehci_pci", "usb_storage", "uas", "mmc_block", "sdhci_pci",
}

// bootFiles is what a boot loader loads for a deployment.
type bootFiles struct {
	version        string
	kernel, initrd tree.Body
	sum            string // SHA-256 of the two
	// verity says that they can enforce fs-verity on the root.
	verity bool
}

// chooseBootFiles finds an image's kernel, and its initramfs or else makes ours.
func (h *Host) chooseBootFiles(ctx context.Context, files *tree.Tree, arch string) (*bootFiles, error) {
	kernel, err := initramfs.FindKernel(files)
	if err != nil {
		return nil, err
	}
	b := &bootFiles{version: kernel.Version, kernel: kernel.Body, initrd: kernel.Initrd, verity: true}
	if kernel.Initrd == nil || !handlesComposefs(ctx, kernel.Initrd) {
		if b.initrd, err = h.makeInitramfs(ctx, kernel, arch); err != nil {
			return nil, err
		}
		b.verity = bls.CompareVersions(kernel.Version, "6.6") >= 0
	}
	hash := sha256.New()
	for _, body := range []tree.Body{b.kernel, b.initrd} {
		if err := tree.Copy(ctx, hash, body); err != nil {
			return nil, fmt.Errorf("read the kernel and initramfs: %w", err)
		}
	}
	b.sum = hex.EncodeToString(hash.Sum(nil))
	return b, nil
}

func (h *Host) makeInitramfs(ctx context.Context, kernel *initramfs.Kernel, arch string) (tree.Body, error) {
	mount, err := disk.MountOf(h.Store.Dir())
	if err != nil {
		return nil, err
	}
	needed := []string{"erofs", "overlay", "loop", mount.Type}
	lacking, err := kernel.Lacks(needed...)
	if err != nil {
		return nil, err
	}
	if len(lacking) > 0 {
		return nil, fmt.Errorf("the image's kernel %s has no %s, so it cannot mount its root from this store", kernel.Version, strings.Join(lacking, " or "))
	}
	init, err := initramfs.FindInit(arch)
	if err != nil {
		return nil, err
	}
	var archive bytes.Buffer
	// fs-verity asks for its hash by name, and there is no modprobe to answer.
	err = initramfs.Write(ctx, &archive, init, kernel, slices.Concat(needed, []string{"sha512_generic", "sha256_generic"}, diskDrivers))
	return tree.Inline(archive.Bytes()), err
}

// composefsPrograms end the names, in a cpio archive, of the programs with which
// bootc and composefs-rs mount a root.
var composefsPrograms = []string{"/bootc/initramfs-setup\x00", "/composefs-setup-root\x00"}

// The limits of looking into an initramfs.
const (
	maxEarlyArchive = 64 << 20 // microcode, before the compressed part
	maxInitramfs    = 4 << 30
)

// handlesComposefs reports whether an initramfs has one of those programs. One
// that cannot be read does not, and ours is used.
func handlesComposefs(ctx context.Context, initrd tree.Body) bool {
	f, err := initrd.Open()
	if err != nil {
		return false
	}
	defer f.Close()
	head := make([]byte, min(initrd.Size(), maxEarlyArchive))
	if _, err := f.ReadAt(head, 0); err != nil {
		return false
	}
	_, end, _ := cpio.Read(head)
	rest, _, err := compression.NewReader(io.NewSectionReader(f, int64(end), initrd.Size()-int64(end)))
	if err != nil {
		return false
	}
	defer rest.Close()
	const window, overlap = 1 << 20, 64
	all := bufio.NewReaderSize(progress.Reader(ctx, nil, io.MultiReader(bytes.NewReader(head[:end]), io.LimitReader(rest, maxInitramfs))), window)
	for {
		text, err := all.Peek(window)
		found := slices.ContainsFunc(composefsPrograms, func(name string) bool { return bytes.Contains(text, []byte(name)) })
		if found || err != nil {
			return found
		}
		_, _ = all.Discard(window - overlap)
	}
}

// dir is named by content, so deployments with one kernel share it and nothing
// that an entry names is ever rewritten.
func (b *bootFiles) dir() string { return kernelPrefix + b.sum }

// loaderPath is what a boot loader calls the directory of b.
func (h *Host) loaderPath(b *bootFiles) (string, error) {
	own := h.Store.Path(bootDir)
	if !disk.SameFile(h.Boot, own) {
		return "/" + b.dir(), nil
	}
	mount, err := disk.MountOf(own)
	return path.Join(mount.Root, mount.Below, b.dir()), err
}

// checkRoom fails unless the boot partition has b or can take it.
func (h *Host) checkRoom(b *bootFiles) error {
	if disk.Exists(filepath.Join(h.Boot, b.dir())) {
		return nil
	}
	if err := disk.NewGuard(h.Boot, bootReserve).Need(b.kernel.Size() + b.initrd.Size()); err != nil {
		return fmt.Errorf("the boot partition is too full for kernel %s: %w", b.version, err)
	}
	return nil
}

// writeBootFiles copies b to the boot partition, whole and durable.
func (h *Host) writeBootFiles(ctx context.Context, b *bootFiles) error {
	dir := filepath.Join(h.Boot, b.dir())
	if disk.Exists(dir) {
		return nil
	}
	next := dir + ".next"
	if err := errors.Join(disk.RemoveAll(next), disk.Mkdir(next, 0o755)); err != nil {
		return err
	}
	for name, body := range map[string]tree.Body{kernelFile: b.kernel, initrdFile: b.initrd} {
		// An image's initramfs may hold keys.
		f, err := disk.Create(filepath.Join(next, name), 0o600)
		if err != nil {
			return err
		}
		if err = tree.Copy(ctx, f, body); err == nil {
			err = f.Sync()
		}
		if err := errors.Join(err, f.Close()); err != nil {
			return err
		}
	}
	if err := disk.SyncDir(next); err != nil {
		return err
	}
	if err := disk.Rename(next, dir); err != nil {
		return err
	}
	return disk.SyncDir(h.Boot)
}
