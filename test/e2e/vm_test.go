//go:build e2e

package e2e

import (
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"github.com/sheaf/sheaf/internal/testkit"
)

// bootStock starts a VM of a corpus image and logs in.
func bootStock(t *testing.T, sheaf *testkit.Sheaf, name string) *testkit.Console {
	t.Helper()
	console := sheaf.StartVM(name)
	awaitLogin(t, console)
	return console
}

func TestVMOfAStockImage(t *testing.T) {
	testkit.Need(t, qemu, "mkfs.ext4", "e2fsck")
	sheaf := testkit.NewSheaf(t, testkit.BuildPrograms(t))
	sheaf.Run("load", "-i", corpus(t, "host-13"), "-t", "os")
	sheaf.CreateVM("one", "--image", "os", "--cpus", "1", "--karg", autologin, "--karg", "quiet",
		"--karg", "systemd.mask=ssh.service", // the corpus has no host keys
		"--karg", "systemd.default_device_timeout_sec=600", "--karg", "systemd.default_timeout_start_sec=600")

	console := bootStock(t, sheaf, "one")
	if state, _ := console.Try("systemctl is-system-running --wait"); state != "running" {
		t.Errorf("the system is %s:\n%s", state, console.Run("systemctl --failed"))
	}
	release := console.Run("uname -r; sha256sum /var/lib/dpkg/status")
	console.Run("echo kept > /root/note")
	sheaf.Run("vm", "stop", "one", "--timeout", "10m")
	if logs := sheaf.Run("vm", "logs", "one"); !strings.Contains(logs, "one login:") || !strings.Contains(logs, "reboot: Power down") {
		t.Errorf("no login prompt and clean shutdown in:\n%s", logs)
	}
	check, err := exec.Command("e2fsck", "-fn", filepath.Join(sheaf.Store, "uppers", "one", "upper.ext4")).CombinedOutput()
	if err != nil || strings.Contains(string(check), "journal") {
		t.Errorf("the shutdown did not leave the disk clean: %v\n%s", err, check)
	}

	// The tag moves, and everything without a pin goes.
	sheaf.Run("load", "-i", corpus(t, "host-13-updated"), "-t", "os")
	sheaf.Run("prune", "--all")
	sheaf.Run("vm", "snapshot", "create", "one", "noted")
	console = bootStock(t, sheaf, "one")
	if got := console.Run("uname -r; sha256sum /var/lib/dpkg/status; cat /root/note"); got != release+"\nkept" {
		t.Errorf("after the restart:\n%s\nbefore it:\n%s", got, release)
	}
	console.Run("echo later > /root/note; sync")
	sheaf.Run("vm", "delete", "--force", "one")

	// Now the snapshot is the only pin.
	sheaf.Run("prune", "--all")
	sheaf.CreateVM("two", "--from-snapshot", "noted")
	if got := bootStock(t, sheaf, "two").Run("hostname; cat /root/note"); got != "two\nkept" {
		t.Errorf("the clone says %q", got)
	}
	sheaf.Run("vm", "stop", "--force", "two")

	sheaf.Run("vm", "reset", "two")
	bootStock(t, sheaf, "two").Run("test ! -e /root/note")
	sheaf.Run("fsck")
}
