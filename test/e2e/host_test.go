//go:build e2e

package e2e

import (
	"os"
	"strconv"
	"strings"
	"testing"

	"github.com/sheaf/sheaf/internal/format/fsverity"
	"github.com/sheaf/sheaf/internal/testkit"
	"github.com/sheaf/sheaf/internal/testkit/storetest"
)

const (
	firmware    = "/usr/share/OVMF/OVMF_CODE_4M.fd"
	variables   = "/usr/share/OVMF/OVMF_VARS_4M.fd"
	systemdBoot = "/usr/lib/systemd/boot/efi/systemd-bootx64.efi"
	// victim is a file that a boot does not read.
	victim = "/usr/share/common-licenses/GPL-3"
)

// rootfs returns the unpacked tree of an image of the corpus.
func rootfs(t *testing.T, name string) string {
	return strings.TrimSuffix(corpus(t, name), ".oci-archive") + ".rootfs"
}

func kernelOf(t *testing.T, name string) string {
	versions, err := os.ReadDir(rootfs(t, name) + "/usr/lib/modules")
	testkit.Check(t, err)
	return versions[len(versions)-1].Name()
}

// installWithESP installs with a boot partition. It returns QEMU's arguments for UEFI.
func (h *testHost) installWithESP(image string) []string {
	boot := h.t.TempDir()
	h.install(image, "--boot", boot)
	return append(flash(h.t, firmware, variables), h.makeESP(boot, systemdBoot, "BOOTX64.EFI")...)
}

// tamper changes the object of a file on the disk itself, behind ext4's back.
func (h *testHost) tamper(file string) {
	content, err := os.ReadFile(file)
	testkit.Check(h.t, err)
	hash := fsverity.New(fsverity.SHA512)
	_, _ = hash.Write(content)
	where := testkit.Run(h.t, "debugfs", "-R", "bmap /composefs/objects/"+hash.Finish().ObjectName()+" 0", h.disk)
	block, err := strconv.ParseInt(strings.TrimSpace(where), 10, 64)
	testkit.Check(h.t, err)
	storetest.Flip(h.t, h.disk, block*4096)
}

func TestHostUpdatesAndRollsBack(t *testing.T) {
	testkit.Need(t, "debugfs")
	old, updated := corpus(t, "host-13"), corpus(t, "host-13-updated")
	h := newHost(t, "ext4", "-O", "verity", "-b", "4096")
	uefi := h.installWithESP(old)
	h.Run("delta", "create", old, updated, h.inVar("/var/opt/update.delta"))
	h.unmount()
	boot := func(image string) *testkit.Console {
		console := h.start(t, uefi...)
		awaitLogin(t, console)
		wantOutput(t, console, "uname -r", kernelOf(t, image))
		wantOutput(t, console, "findmnt -no FSTYPE /; findmnt -no FSTYPE /boot | tail -1", "overlay\nvfat")
		t.Log(console.Run(guestSheaf + " host status; systemctl --failed --no-legend"))
		return console
	}
	reboot := func(console *testkit.Console) {
		console.Send("systemctl reboot")
		awaitShutdown(t, console)
		if strings.Contains(testkit.Run(t, "debugfs", "-R", "features", h.disk), "needs_recovery") {
			t.Error("the shutdown left the root's journal open")
		}
	}

	console := boot("host-13")
	console.Run("echo edited >>/etc/motd && echo added >/etc/added && rm /etc/issue.net && echo kept >/var/kept")
	t.Log(console.Run("time " + guestSheaf + " -q delta import /var/opt/update.delta -t os:next"))
	t.Log(console.Run("time " + guestSheaf + " --progress plain host switch os:next | grep '^staged .*enforced'"))
	console.Run("echo late >>/etc/added")
	reboot(console)

	h.tamper(rootfs(t, "host-13-updated") + victim)
	console = boot("host-13-updated")
	wantOutput(t, console, "tail -1 /etc/motd; cat /etc/added /var/kept; test ! -e /etc/issue.net", "edited\nadded\nlate\nkept")
	if output, ok := console.Try("wc -l " + victim); ok || !strings.Contains(output, "Input/output error") {
		t.Errorf("reading a tampered file: %q", output)
	}
	console.Run(guestSheaf + " -q prune --all && echo only-new >/etc/added && " + guestSheaf + " -q host rollback")
	reboot(console)

	console = boot("host-13")
	wantOutput(t, console, "cat /etc/added /var/kept", "added\nlate\nkept")
	console.Run(guestSheaf + " host status | grep '^rollback  *os:next'")
}
