//go:build e2e

package e2e

import (
	"os"
	"path/filepath"
	"regexp"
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

// One host goes through three bad releases. The test only publishes them, starts
// the timer, and watches.
func TestHostFallsBackByItself(t *testing.T) {
	h := newHost(t, "ext4")
	base := smallDebian(t, "host-13", append(programFiles(t, h.Bin), packagedUnits(t)...)...)
	boot := t.TempDir()
	first := writeRelease(t, t.TempDir(), "amd64", base, "1", testkit.File("etc/sheaf/tries.toml", "boot-tries = 2"))
	h.Run(append([]string{"host", "install", "--boot", boot, first}, quietArgs...)...)
	// The directory that the host follows has another path there than here.
	testkit.Run(t, "sed", "-i", "s|"+first+"|/var/opt/stable|", h.only("state/deploy/*/*.origin"))
	publish := func(version string, more ...testkit.Entry) {
		writeRelease(t, h.inVar("/var/opt/"+version), "amd64", base, version, more...)
	}
	publish("2", testkit.File("usr/lib/systemd/systemd", "#!/bin/sh\nexit 1\n").Perm(0o755))
	publish("3", testkit.File("usr/lib/systemd/system/health.service", "[Unit]\nBefore=boot-complete.target\n[Service]\nType=oneshot\nExecStart=/bin/false\n"),
		testkit.Symlink("usr/lib/systemd/system/boot-complete.target.requires/health.service", "../health.service"))
	publish("4", testkit.File("etc/fstab", "tmpfs /var/data tmpfs nonsense 0 0\n"))
	uefi := append(flash(t, firmware, variables), h.makeESP(boot, systemdBoot, "BOOTX64.EFI")...)
	h.unmount()

	console := h.start(t, uefi...)
	reboots := func() { // by itself, which ends QEMU
		console.Wait()
		console = h.start(t, uefi...)
	}
	login := func() {
		awaitLogin(t, console)
		console.Run("mount -o remount,bind,ro /sysroot") // as bootc's initramfs leaves it
	}
	fails := func(version string, tries int, symptom, why string) {
		console.Send("rm -rf /var/opt/stable && mv /var/opt/" + version + " /var/opt/stable && systemctl restart sheaf-upgrade.timer")
		for range tries {
			reboots()
			console.Expect(symptom)
		}
		reboots()
		login()
		wantOutput(t, console, "cat /etc/release", "1")
		console.Run("systemctl start sheaf-upgrade.timer; until test $(systemctl show -P ExecMainCode sheaf-upgrade) != 0; do sleep 15; done")
		status := console.Run("journalctl -b -o cat -u sheaf-upgrade && ! test -e /boot/loader/entries.staged && ! touch /sysroot/file 2>/dev/null")
		for _, want := range []string{"Not staged", "rollback .* failed to boot", "Version " + version + " .* is held.*" + why} {
			if !regexp.MustCompile(want).MatchString(status) {
				t.Fatalf("the timer's upgrade does not say %q: %s", want, status)
			}
		}
		t.Log(status)
	}
	login()
	fails("2", 2, "Kernel panic", "none of its boots")
	console.Run("echo boot-tries = 1 >/etc/sheaf/tries.toml")
	fails("3", 1, "this boot has failed", "health.service")
	fails("4", 1, "this boot has failed.*var-data.mount", "var-data.mount")
	wantOutput(t, console, "sheaf ls | wc -l; ls /sysroot/state/deploy | wc -l", "3\n2")
}
