package host

import (
	"context"
	"crypto/sha256"
	"encoding/hex"
	"errors"
	"fmt"
	"os"
	"path"
	"path/filepath"

	"github.com/sheaf/sheaf/internal/disk"
	"github.com/sheaf/sheaf/internal/format/bls"
	"github.com/sheaf/sheaf/internal/initramfs"
	"github.com/sheaf/sheaf/internal/tree"
	"github.com/sheaf/sheaf/internal/view/composefs"
)

// A kernel directory, and the files that it may have.
const (
	kernelPrefix   = "bootc_composefs-"
	kernelFile     = "vmlinuz"
	initrdFile     = "initrd"
	deviceTreeFile = "devicetree"
	ukiFile        = "uki.efi"
)

// bootFiles is what a boot loader loads for a deployment.
type bootFiles struct {
	version string // of the kernel
	files   map[string]tree.Body
	sum     string // SHA-256 of the files
	// verity says that they can enforce fs-verity on the root.
	verity bool
	// ownInitramfs says that the initramfs is sheaf's and not the image's.
	ownInitramfs bool
	// sealed is the command line in a unified kernel image.
	sealed bls.Cmdline
}

// prepareKernel completes d for an image that has a plain kernel.
func (h *Host) prepareKernel(ctx context.Context, d *deployment, files *tree.Tree) error {
	kernel, err := initramfs.FindKernel(files)
	if err != nil {
		return err
	}
	arch := architecture(d.Image)
	initrd, program, err := h.chooseInitramfs(ctx, kernel, arch)
	if err != nil {
		return err
	}
	d.boot = &bootFiles{
		version: kernel.Version, files: map[string]tree.Body{kernelFile: kernel.Body, initrdFile: initrd},
		verity: program != "" && program != dracutModule || bls.CompareVersions(kernel.Version, "6.6") >= 0, ownInitramfs: program == "",
	}
	if err := d.chooseDeviceTree(files); err != nil {
		return err
	}
	if d.built, err = composefs.Build(ctx, files, d.rules, h.Store.Pool().Algorithm()); err != nil {
		return err
	}
	asked, err := imageArgs(d.built.Tree, arch)
	if err != nil {
		return err
	}
	if err := d.changeArgs(ctx, asked); err != nil {
		return err
	}
	return d.boot.hash(ctx)
}

func (b *bootFiles) hash(ctx context.Context) error {
	hash := sha256.New()
	for _, name := range []string{kernelFile, initrdFile, deviceTreeFile, ukiFile} {
		if body := b.files[name]; body != nil {
			if err := tree.Copy(ctx, hash, body); err != nil {
				return fmt.Errorf("read the image's %s: %w", name, err)
			}
		}
	}
	b.sum = hex.EncodeToString(hash.Sum(nil))
	return nil
}

func (b *bootFiles) kind() string {
	if b.sealed != "" {
		return "uki"
	}
	return "bls"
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

// hasBootFiles reports whether the boot partition has all of b. An interrupted
// removal leaves a directory that has only some.
func (h *Host) hasBootFiles(b *bootFiles) bool {
	for name, body := range b.files {
		if info, err := os.Stat(filepath.Join(h.Boot, b.dir(), name)); err != nil || info.Size() != body.Size() {
			return false
		}
	}
	return true
}

// writeBootFiles copies b to the boot partition, whole and durable. What that
// replaces is cleaned up later.
func (h *Host) writeBootFiles(ctx context.Context, b *bootFiles) error {
	if h.hasBootFiles(b) {
		return nil
	}
	dir := filepath.Join(h.Boot, b.dir())
	return h.replaceOnBoot(dir, dir+".next", replaceDir, func(next string) error {
		if err := disk.Mkdir(next, 0o755); err != nil {
			return err
		}
		for name, body := range b.files {
			// An image's initramfs may hold keys.
			f, err := disk.Create(filepath.Join(next, name), 0o600)
			if err != nil {
				return err
			}
			if err := errors.Join(tree.Copy(ctx, f, body), f.Close()); err != nil {
				return err
			}
		}
		return nil
	})
}
