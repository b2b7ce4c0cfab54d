//go:build e2e

package e2e

import (
	"os"
	"path/filepath"
	"testing"

	"github.com/sheaf/sheaf/internal/testkit"
)

// quietArgs are the arguments of a small Debian. They have no panic=, which a
// trial must bring itself.
var quietArgs = []string{
	"--keep-blobs=false", "--karg=console=ttyS0", "--karg=quiet", "--karg=mitigations=off", "--karg=systemd.mask=getty@tty1.service",
	"--karg=systemd.default_device_timeout_sec=600", "--karg=systemd.default_timeout_start_sec=600", "--karg=" + autologin,
}

// packagedUnits are sheaf's units where a package puts them, with a timer that does not wait.
func packagedUnits(t *testing.T) []testkit.Entry {
	entries := []testkit.Entry{testkit.File("usr/lib/systemd/system/sheaf-upgrade.timer.d/now.conf", "[Timer]\nOnActiveSec=1\nRandomizedDelaySec=1\nAccuracySec=1\n")}
	units, err := filepath.Glob("../../packaging/systemd/sheaf-*")
	testkit.Check(t, err)
	for _, unit := range units {
		text, err := os.ReadFile(unit)
		testkit.Check(t, err)
		entries = append(entries, testkit.File("usr/lib/systemd/system/"+filepath.Base(unit), text))
	}
	return entries
}

// One run of QEMU goes through three bad releases. The test only publishes them,
// starts the timer, and watches.
func TestHostFallsBackByItself(t *testing.T) {
	h := newHost(t, "ext4")
	base := smallDebian(t, "host-13", append(programFiles(t, h.Bin), packagedUnits(t)...)...)
	boot := t.TempDir()
	first := writeRelease(t, t.TempDir(), "amd64", base, "1", testkit.File("etc/sheaf/tries.toml", "boot-tries = 2"))
	h.Run(append([]string{"host", "install", "--boot", boot, first}, quietArgs...)...)
	publish := func(version string, more ...testkit.Entry) {
		writeRelease(t, h.inVar("/var/opt/"+version), "amd64", base, version, more...)
	}
	publish("1", testkit.File("etc/sheaf/tries.toml", "boot-tries = 2"))
	publish("2", testkit.File("usr/lib/systemd/systemd", "#!/bin/sh\nexit 1\n").Perm(0o755))
	publish("3", testkit.File("usr/lib/systemd/system/health.service", "[Unit]\nBefore=boot-complete.target\n[Service]\nType=oneshot\nExecStart=/bin/false\n"),
		testkit.Symlink("usr/lib/systemd/system/boot-complete.target.requires/health.service", "../health.service"))
	publish("4", testkit.File("etc/fstab", "tmpfs /var/data tmpfs nonsense 0 0\n"))
	uefi := append(flash(t, firmware, variables), h.makeESP(boot, systemdBoot, "BOOTX64.EFI")...)
	h.unmount()

	console := h.start(t, append(uefi, "-action", "reboot=reset")...)
	awaitLogin(t, console)
	// The store is read-only from here on, as under bootc's initramfs.
	const lock = "mount -o remount,bind,ro /sysroot && ! touch /sysroot/file 2>/dev/null"
	console.Run(lock + " && mv /var/opt/1 /var/opt/stable && sheaf -q host switch oci:/var/opt/stable && ! touch /sysroot/file 2>/dev/null")
	comesBack := func(version, why string) {
		t.Helper()
		awaitLogin(t, console)
		wantOutput(t, console, "cat /etc/release", "1")
		t.Log(console.Run("sheaf host status"))
		console.Run(lock + " && sheaf host status >/tmp/status && grep '^rollback .* failed to boot' /tmp/status && grep '^Version " + version + " .* is held.*" + why + "' /tmp/status")
		console.Run("systemctl start sheaf-upgrade.timer; until journalctl -b -u sheaf-upgrade | grep -E 'Finished|Failed'; do sleep 3; done")
		console.Run("journalctl -b -u sheaf-upgrade | grep 'Not staged' && ! sheaf host status | grep ^staged")
	}
	next := func(version string) {
		console.Send("rm -r /var/opt/stable && mv /var/opt/" + version + " /var/opt/stable && systemctl restart sheaf-upgrade.timer")
	}

	next("2")
	for range 2 {
		console.Expect("Kernel panic")
	}
	comesBack("2", "none of its boots")

	next("3")
	for range 2 {
		console.Expect("this boot has failed")
	}
	comesBack("3", "health.service")

	console.Run("echo boot-tries = 1 >/etc/sheaf/tries.toml")
	next("4")
	console.Expect("this boot has failed")
	comesBack("4", "var-data.mount")
	wantOutput(t, console, "sheaf ls | wc -l; ls /sysroot/state/deploy | wc -l", "3\n2")
}
