//go:build e2e

package e2e

import (
	"os"
	"path/filepath"
	"testing"

	"github.com/sheaf/sheaf/internal/testkit"
)

func needFiles(t *testing.T, files ...string) {
	t.Helper()
	for _, file := range files {
		if _, err := os.Stat(file); err != nil {
			testkit.Missing(t, err.Error())
		}
	}
}

// flash returns QEMU's arguments for a firmware, with a copy of its variables.
func flash(t *testing.T, code, variables string) []string {
	needFiles(t, code, variables)
	own := filepath.Join(t.TempDir(), "variables")
	testkit.Run(t, "cp", variables, own)
	return []string{"-drive", "if=pflash,format=raw,readonly=on,file=" + code, "-drive", "if=pflash,format=raw,file=" + own}
}

// makeESP copies the directory that an install took for its boot partition to a FAT
// image, so that this machine's kernel need not have FAT, and adds a boot loader.
// It returns QEMU's arguments for that disk.
func (h *testHost) makeESP(boot, loader, loaderName string) []string {
	t := h.t
	testkit.Need(t, "mkfs.vfat", "mcopy")
	needFiles(t, loader)
	h.esp = filepath.Join(t.TempDir(), "esp")
	testkit.Run(t, "install", "-D", loader, boot+"/EFI/BOOT/"+loaderName)
	testkit.Run(t, "mkfs.vfat", "-C", "-F", "32", "-i", "5EAF0001", h.esp, "262144")
	files, err := filepath.Glob(boot + "/*")
	testkit.Check(t, err)
	testkit.Run(t, "mcopy", append(append([]string{"-s", "-i", h.esp}, files...), "::")...)
	fstab := h.only("state/deploy/*/etc/fstab")
	text, err := os.ReadFile(fstab)
	testkit.Check(t, err)
	testkit.Check(t, os.WriteFile(fstab, append([]byte("UUID=5EAF-0001 /sysroot/boot vfat umask=0077 0 0\n"), text...), 0o644))
	return []string{"-drive", "if=none,id=esp,format=raw,cache=unsafe,file=" + h.esp, "-device", "virtio-blk-pci,drive=esp,bootindex=0"}
}
