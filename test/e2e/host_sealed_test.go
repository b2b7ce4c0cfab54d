//go:build e2e

package e2e

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/sheaf/sheaf/internal/testkit"
)

// Debian's OVMF comes with a key for tests, which is enrolled in these variables.
const (
	secureFirmware  = "/usr/share/OVMF/OVMF_CODE_4M.snakeoil.fd"
	secureVariables = "/usr/share/OVMF/OVMF_VARS_4M.snakeoil.fd"
	testKey         = "/usr/share/ovmf/PkKek-1-snakeoil"
	testKeyPassword = "snakeoil"
	efiStub         = "/usr/lib/systemd/boot/efi/linuxx64.efi.stub"
)

// sign returns a copy of an EFI program with a signature by the test key.
func sign(t *testing.T, program string) string {
	testkit.Need(t, "openssl", "sbsign")
	needFiles(t, testKey+".key", program)
	dir := t.TempDir()
	testkit.Run(t, "openssl", "pkey", "-in", testKey+".key", "-passin", "pass:"+testKeyPassword, "-out", dir+"/key")
	testkit.Run(t, "sbsign", "--key", dir+"/key", "--cert", testKey+".pem", "--output", dir+"/signed.efi", program)
	return dir + "/signed.efi"
}

// buildUKI does by objcopy what ukify does, which Debian 12 lacks.
func buildUKI(t *testing.T, kernel, initrd, cmdline string) []byte {
	testkit.Need(t, "objcopy")
	needFiles(t, efiStub)
	dir := t.TempDir()
	testkit.Check(t, os.WriteFile(dir+"/cmdline", []byte(cmdline), 0o644))
	var args []string
	for i, section := range [][2]string{{".cmdline", dir + "/cmdline"}, {".linux", kernel}, {".initrd", initrd}} {
		args = append(args, "--add-section", section[0]+"="+section[1], "--change-section-vma", fmt.Sprintf("%s=%#x", section[0], 1<<20+i*i<<23))
	}
	testkit.Run(t, "objcopy", append(args, efiStub, dir+"/uki.efi")...)
	signed, err := os.ReadFile(sign(t, dir+"/uki.efi"))
	testkit.Check(t, err)
	return signed
}

// This machine's kernel may lack fs-verity, so the host starts on an image that is
// not sealed and moves to one that is.
func TestHostBootsASealedImageUnderSecureBoot(t *testing.T) {
	testkit.Need(t, "debugfs")
	h := newHost(t, "ext4", "-O", "verity", "-b", "4096", "-L", "root")
	content := filepath.Join(t.TempDir(), "victim")
	testkit.Check(t, os.WriteFile(content, testkit.Noise(1, 9000), 0o644))
	base := testkit.Tar(append(tinyDebian(t, h.Bin), testkit.File("usr/victim", testkit.Noise(1, 9000)), testkit.File("usr/whole", testkit.Noise(2, 9000)))...)
	boot, dir := t.TempDir(), t.TempDir()
	h.Run("host", "install", "--boot", boot, writeRelease(t, dir+"/1", "amd64", base, "1"), "--keep-blobs=false", "--karg=console=ttyS0", "--karg=quiet", "--karg=panic=-1")

	unsealed := writeRelease(t, dir+"/2", "amd64", base, "2")
	digest := strings.TrimSpace(h.Run("host", "digest", unsealed))
	h.Run("host", "initramfs", unsealed, "-o", dir+"/initrd")
	uki := testkit.File("boot/EFI/Linux/os.efi", buildUKI(t, rootfs(t, "host-13")+"/boot/vmlinuz-"+kernelOf(t, "host-13"), dir+"/initrd",
		"console=ttyS0 quiet panic=-1 root=LABEL=root rw composefs="+digest))
	writeRelease(t, h.inVar("/var/opt/sealed"), "amd64", base, "2", uki)
	esp := h.makeESP(boot, sign(t, systemdBoot), "BOOTX64.EFI")
	h.unmount()

	console := h.start(t, append(flash(t, firmware, variables), esp...)...)
	console.Expect(busyboxReady)
	console.Run("sheaf -q host switch oci:/var/opt/sealed && sheaf -q host finalize | grep '^default .* enforced *sealed' && sheaf -q prune --all")
	console.Run("! echo >>/sysroot/composefs/meta.json") // fs-verity forbids it
	console.Send("sync; mount -o remount,ro /sysroot; umount /sysroot/boot; poweroff -f")
	console.Wait()

	h.tamper(content)
	console = h.start(t, append(append(flash(t, secureFirmware, secureVariables), esp...), "-machine", "smm=on", "-global", "driver=cfi.pflash01,property=secure,value=on")...)
	console.Expect(busyboxReady)
	console.Run("dmesg | grep -i 'secure boot enabled' && grep composefs=" + digest + " /proc/cmdline")
	wantOutput(t, console, "cat /usr/whole | wc -c", "9000")
	if output, ok := console.Try("md5sum /usr/victim"); ok || !strings.Contains(output, "Input/output error") {
		t.Errorf("reading a changed file: %q", output)
	}
	t.Log(console.Run("sheaf host status | grep '^booted .* 2 .* enforced *sealed'"))
}
