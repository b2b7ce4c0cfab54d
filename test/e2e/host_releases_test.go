//go:build e2e

package e2e

import (
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/sheaf/sheaf/internal/testkit"
)

const firstReleaseCommit = "cdb4b46"

// firstRelease returns a directory with the programs of the first release: that of
// the sheaf that $SHEAF_FIRST_RELEASE names, or else a build from this repository's history.
func firstRelease(t *testing.T) string {
	if program := os.Getenv("SHEAF_FIRST_RELEASE"); program != "" {
		return filepath.Dir(program)
	}
	testkit.Need(t, "git", "tar")
	dir := t.TempDir()
	testkit.Run(t, "git", "-C", "../..", "archive", "-o", dir+"/source.tar", firstReleaseCommit)
	testkit.Run(t, "tar", "-xf", dir+"/source.tar", "-C", dir)
	testkit.Run(t, "env", "CGO_ENABLED=0", "go", "build", "-C", dir, "-buildvcs=false", "-o", "bin/", "./cmd/...")
	return dir + "/bin"
}

// awaitConfirmation waits until the unit of a trial has ended it, and removed itself.
func awaitConfirmation(t *testing.T, console *testkit.Console) {
	t.Helper()
	console.Run("while systemctl -q is-active sheaf-check-boot; do sleep 10; done; journalctl -b -u sheaf-check-boot | grep 'is confirmed'")
	console.Run("! ls /sysroot/boot/loader/entries | grep + && ! ls /etc/systemd/system/sheaf-* /sysroot/state/deploy/*/bin 2>/dev/null")
}

// Neither image has sheaf, so the new one's first boot is checked by a copy.
func TestHostOfTheFirstReleaseUpgradesAndRollsBack(t *testing.T) {
	h := newHost(t, "ext4")
	old := testkit.NewSheaf(t, firstRelease(t))
	old.Store = h.Store
	base, boot := smallDebian(t, "host-13"), t.TempDir()
	old.Run(append([]string{"host", "install", "--boot", boot, writeRelease(t, t.TempDir(), "amd64", base, "1")}, quietArgs...)...)
	writeRelease(t, h.inVar("/var/opt/2"), "amd64", base, "2", testkit.File("etc/fstab", "tmpfs /var/data tmpfs defaults 0 0\n"))
	testkit.Run(t, "cp", "-r", h.Bin, h.inVar(filepath.Dir(guestSheaf)))
	testkit.Run(t, "cp", old.Bin+"/sheaf", h.inVar("/var/opt/first"))
	uefi := append(flash(t, firmware, variables), h.makeESP(boot, systemdBoot, "BOOTX64.EFI")...)
	h.unmount()

	console := h.start(t, uefi...)
	awaitLogin(t, console)
	console.Send("echo kept >/etc/local && " + guestSheaf + " host switch oci:/var/opt/2 --apply")
	console.Wait()

	console = h.start(t, uefi...)
	awaitLogin(t, console)
	awaitConfirmation(t, console)
	wantOutput(t, console, "cat /etc/release /etc/local; findmnt -no FSTYPE /var/data", "2kept\ntmpfs")
	console.Run("/var/opt/first host status | grep '^booted .* 2 '") // which can still read the host
	console.Send(guestSheaf + " host rollback && systemctl reboot")
	console.Wait()

	console = h.start(t, uefi...)
	awaitLogin(t, console)
	wantOutput(t, console, "cat /etc/release /etc/local", "1kept")
	t.Log(console.Run(guestSheaf + " host status | grep 'Version 2 .* is held'"))
}

func TestHostOnArm64(t *testing.T) {
	const emulator, code, vars = "qemu-system-aarch64", "/usr/share/AAVMF/AAVMF_CODE.fd", "/usr/share/AAVMF/AAVMF_VARS.fd"
	testkit.Need(t, emulator)
	h := newHost(t, "ext4")
	bin, dir, boot := testkit.BuildProgramsFor(t, "arm64"), t.TempDir(), t.TempDir()
	old := writeRelease(t, dir+"/old", "arm64", smallDebian(t, "arm64"), "1")
	updated := writeRelease(t, dir+"/new", "arm64", smallDebian(t, "arm64-updated"), "2")
	args := slices.Concat([]string{"host", "install", "--boot", boot, old, "--platform=linux/arm64"}, quietArgs[:len(quietArgs)-1],
		[]string{"--karg=" + strings.Replace(autologin, "ttyS0", "ttyAMA0", 1)})
	args[slices.Index(args, "--karg=console=ttyS0")] = "--karg=console=ttyAMA0"
	install := h.Command(args...)
	install.Env = append(install.Env, "SHEAF_INIT="+bin+"/sheaf-init")
	if out, err := install.CombinedOutput(); err != nil {
		t.Fatalf("%v: %s", err, out)
	}
	testkit.Run(t, "cp", "-r", bin, h.inVar(filepath.Dir(guestSheaf)))
	h.Run("delta", "create", "--platform=linux/arm64", old, updated, h.inVar("/var/opt/update.delta"))
	esp := h.makeESP(boot, rootfs(t, "arm64")+"/usr/lib/systemd/boot/efi/systemd-bootaa64.efi", "BOOTAA64.EFI")
	h.unmount()

	machine := slices.Concat([]string{"-machine", "virt", "-cpu", "cortex-a57", "-no-reboot"}, h.devices(), flash(t, code, vars), esp)
	console := testkit.StartConsole(t, exec.Command(emulator, machine...))
	awaitLogin(t, console)
	wantOutput(t, console, "uname -mr", kernelOf(t, "arm64")+" aarch64")
	console.Run(guestSheaf + " -q delta import /var/opt/update.delta -t os:next")
	console.Send(guestSheaf + " host switch os:next --apply")
	console.Wait()

	console = testkit.StartConsole(t, exec.Command(emulator, machine...))
	awaitLogin(t, console)
	wantOutput(t, console, "cat /etc/release; uname -mr", "2"+kernelOf(t, "arm64-updated")+" aarch64")
	awaitConfirmation(t, console)
	t.Log(console.Run(guestSheaf + " host status"))
}
